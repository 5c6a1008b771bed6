# What windows.sh and arm.sh share: both fill the site-packages of a Python that cannot run pip for itself.

# Compiled kernels and bytecode are worth keeping, where everything is slow.
unset PYTHONDONTWRITEBYTECODE

require() {
    for program in "$@"; do
        command -v "$program" >/dev/null || { echo "$program is missing; see docs/contributing.md" >&2; exit 2; }
    done
}

# install_dependencies HOME PACKAGES PLATFORM
install_dependencies() {
    if [ ! "$1/installed" -nt pyproject.toml ]; then
        uv pip install --quiet --target "$2" --python-platform "$3" --python-version 3.11 --only-binary :all: \
            --requirements pyproject.toml --extra test
        touch "$1/installed"
    fi
}

# install_checkout PACKAGES. The copy keeps the files' times, so their compiled kernels stay valid.
install_checkout() {
    mkdir -p "$1/schurwalk/stages"
    find "$1/schurwalk" -name '*.py' -delete
    tar -C pipeline --exclude __pycache__ -cf - . | tar -C "$1/schurwalk" -xf -
    tar -C stages --exclude __pycache__ -cf - . | tar -C "$1/schurwalk/stages" -xf -
}
