#!/usr/bin/env bash
# Run a real Windows Python under Wine, with this checkout installed: windows.sh -m pytest tests/store
#
# It needs wine (Debian: wine and wine64), micromamba and uv. The first call installs into .venv-windows.
set -euo pipefail
cd "$(dirname "$0")/../.."
home=$PWD/.venv-windows
packages=$home/python/Lib/site-packages

for program in wine micromamba uv; do
    command -v $program >/dev/null || { echo "$program is missing; see docs/contributing.md" >&2; exit 2; }
done

export WINEPREFIX=$home/wine WINEDEBUG=-all
# Wine 8's own C runtime lacks functions that NumPy needs, so Python's copy comes first.
export WINEDLLOVERRIDES="mscoree=;mshtml=;ucrtbase=n,b"

install() {
    uv pip install --quiet --python-platform x86_64-pc-windows-msvc --python-version 3.11 --target "$packages" "$@"
}

if [ ! -e "$home/python/python.exe" ]; then
    micromamba create --quiet --yes --prefix "$home/python" --platform win-64 --channel conda-forge python=3.11
    wine winecfg -v win10
fi
if [ ! "$home/installed" -nt pyproject.toml ]; then
    # Later versions of pydantic call a function that Wine 8 lacks.
    install --only-binary :all: --requirements pyproject.toml --extra test pydantic==2.7.0
    touch "$home/installed"
fi
# A copy keeps the files' times, and with them the compiled kernels.
mkdir -p "$packages/schurwalk/stages"
find "$packages/schurwalk" -name '*.py' -delete
tar -C pipeline --exclude __pycache__ -cf - . | tar -C "$packages/schurwalk" -xf -
tar -C stages --exclude __pycache__ -cf - . | tar -C "$packages/schurwalk/stages" -xf -

WINEPATH="$(winepath -w "$home/python");$(winepath -w "$home/python/Library/bin")"
export WINEPATH
unset PYTHONDONTWRITEBYTECODE
# Wine cannot hand every kind of terminal or file to a program, but it can a pipe.
wine "$home/python/python.exe" "$@" </dev/null 2>&1 | cat
