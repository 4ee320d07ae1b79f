#!/bin/sh
# Installs Debian's own DOLFINx, PETSc and Open MPI, unless they are there.
set -e
packages="python3-dolfinx python3-venv openmpi-bin python3-petsc4py-64-real"
if [ "$(dpkg-query -W -f '${Status}\n' $packages 2>/dev/null | grep -c 'ok installed')" = 4 ]; then
    exit 0
fi
[ "$(id -u)" = 0 ] || sudo=sudo
$sudo apt-get update -qq
$sudo env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $packages
