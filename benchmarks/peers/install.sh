#!/usr/bin/env bash
# Install all the peers into build/peers, or into the folder that SCHURWALK_PEERS names.
# It needs micromamba and g++. AMGCL is compiled for this processor, so run it where the benchmarks will run.
set -euo pipefail
source_folder=$(cd "$(dirname "$0")" && pwd)
target=${SCHURWALK_PEERS:-$source_folder/../../build/peers}
mkdir -p "$target"
cd "$target"

conda_packages=(
    python=3.12 pip setuptools scipy pyamg
    'petsc=3.25=*real*' petsc4py mpi4py mpich # hypre
    scikit-sparse=0.4.16 'libblas=*=*openblas' # CHOLMOD
    pypardiso=0.4.7
    libboost-headers # for AMGCL
)
micromamba create --yes --quiet --root-prefix "$PWD/cache" --prefix "$PWD/env" \
    --override-channels --channel conda-forge "${conda_packages[@]}"
env/bin/python -m pip install --quiet --no-deps apxchol

# The source package of AMGCL's Python bindings has the library's headers.
amgcl=pyamgcl-1.0.0.post4
env/bin/python -m pip download --quiet --no-deps --no-build-isolation "${amgcl/-/==}"
tar --extract --file "$amgcl.tar.gz"
g++ -std=c++17 -O3 -march=native -fopenmp -DNDEBUG -w -shared -fPIC -I"$amgcl" -Ienv/include \
    "$source_folder/amgcl.cpp" -o amgcl.so
echo "The peers are in $PWD."
