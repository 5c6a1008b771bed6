#!/usr/bin/env bash
# Run a real Windows Python under Wine, with this checkout installed: windows.sh -m pytest tests/store
#
# It needs Wine and MinGW's linker (Debian: wine, wine64 and binutils-mingw-w64-x86-64), micromamba and uv. The first
# call installs into .venv-windows.
set -euo pipefail
cd "$(dirname "$0")/../.."
source tests/systems/install.sh
home=$PWD/.venv-windows
packages=$home/python/Lib/site-packages

require wine x86_64-w64-mingw32-ld micromamba uv
export WINEPREFIX=$home/wine WINEDEBUG=-all
# Wine 8's own C runtime lacks functions that NumPy needs, so Python's copy comes first.
export WINEDLLOVERRIDES="mscoree=;mshtml=;ucrtbase=n,b"

if [ ! -e "$home/python/python.exe" ]; then
    micromamba create --quiet --yes --prefix "$home/python" --platform win-64 --channel conda-forge python=3.11
    wine winecfg -v win10
fi
# Libraries written in Rust take random numbers from a DLL that Wine 8 lacks. This one forwards to an older function.
if [ ! -e "$home/python/bcryptprimitives.dll" ]; then
    printf 'LIBRARY bcryptprimitives\nEXPORTS\nProcessPrng = advapi32.SystemFunction036\n' > "$home/random.def"
    x86_64-w64-mingw32-as -o "$home/empty.o" /dev/null
    x86_64-w64-mingw32-ld --shared --entry 0 -o "$home/python/bcryptprimitives.dll" "$home/random.def" "$home/empty.o"
fi
install_dependencies "$home" "$packages" x86_64-pc-windows-msvc
install_checkout "$packages"
cp tests/systems/sitecustomize.py "$packages"

WINEPATH="$(winepath -w "$home/python");$(winepath -w "$home/python/Library/bin")"
export WINEPATH
# Wine cannot hand every kind of terminal or file to a program, but it can a pipe.
wine "$home/python/python.exe" "$@" </dev/null 2>&1 | cat
