#!/bin/sh
# Usage: create_environment.sh FOLDER real|complex|wheel
# Creates an environment with FEniCSx, this checkout, and what the tests need. `real` and `complex`
# take conda-forge's build, or the community wheel if there is no conda tool.
set -e
folder=$PWD/$1 kind=$2 extras=test,lint
tool=$(command -v micromamba || command -v mamba || command -v conda || true)
rm -rf "$folder"

if [ "$kind" = wheel ] || [ -z "$tool" ]; then
    [ "$kind" = wheel ] ||
        echo "Taking an unofficial FEniCSx wheel; with micromamba, mamba or conda on the path, make takes the official build from conda-forge."
    python=$(sh scripts/find_python.sh)
    "$python" -m venv "$folder"
    [ "$kind" = complex ] && extras=$extras,wheels-complex || extras=$extras,wheels
else
    file=environment.yml
    if [ "$kind" = complex ]; then
        file=$folder.yml
        trap 'rm -f "$file"' EXIT
        sed 's/=real\*/=complex*/; s/fenics-dolfinx=.*/fenics-dolfinx=0.10/; /dolfinx_mpc/d' environment.yml >"$file"
    fi
    CONDA_ALWAYS_YES=true MAMBA_ALWAYS_YES=true "$tool" env create --quiet --prefix "$folder" --file "$file"
    # FFCx looks for the compiler on the path, which only activation would extend.
    packages=$("$folder/bin/python" -c 'import site; print(site.getsitepackages()[0])')
    echo 'import os, sys; os.environ["PATH"] = os.environ.get("PATH", os.defpath) + os.pathsep + sys.prefix + "/bin"' \
        >"$packages/find_compiler.pth"
fi
PIP_ROOT_USER_ACTION=ignore "$folder/bin/python" -m pip install --quiet --editable ".[$extras]"
