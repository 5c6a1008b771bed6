#!/usr/bin/env bash
# Run a Python for 64-bit ARM under qemu, with this checkout installed: arm.sh script.py
#
# It needs qemu-aarch64 (Debian: qemu-user), micromamba and uv. The first call installs into .venv-arm.
set -euo pipefail
cd "$(dirname "$0")/../.."
source tests/systems/install.sh
home=$PWD/.venv-arm
packages=$home/python/lib/python3.11/site-packages

require qemu-aarch64 micromamba uv
if [ ! -e "$home/python/bin/python3.11" ]; then
    CONDA_OVERRIDE_GLIBC=2.34 micromamba create --quiet --yes --prefix "$home/python" --platform linux-aarch64 \
        --channel conda-forge python=3.11 sysroot_linux-aarch64=2.34 libstdcxx
fi
install_dependencies "$home" "$packages" aarch64-manylinux_2_28
install_checkout "$packages"

qemu-aarch64 -cpu neoverse-n1 -L "$home/python/aarch64-conda-linux-gnu/sysroot" -E "LD_LIBRARY_PATH=$home/python/lib" \
    "$home/python/bin/python3.11" "$@"
