#!/bin/sh
# Runs the tests on a second stack: Debian sid's DOLFINx, with Open MPI and hypre.
# It needs root and debootstrap, so `make test` leaves it out. Arguments go to pytest.
# Set SID to a folder to keep the system there for the next run.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
if [ -z "${SID:-}" ]; then
    SID=$(mktemp -d)
    trap 'rm -rf --one-file-system "$SID"' EXIT
fi

# The mounts live in a namespace of their own, and end with the command.
inside() {
    unshare --mount sh -c '
        for part in proc sys dev; do mount --rbind "/$part" "$0/$part"; done
        exec chroot "$0" env -i HOME=/root LANG=C.UTF-8 PATH=/usr/sbin:/usr/bin "$@"
    ' "$SID" "$@"
}

if [ ! -e "$SID/ready" ]; then
    debootstrap --variant=minbase sid "$SID" >/dev/null
    inside DEBIAN_FRONTEND=noninteractive apt-get install -qq --no-install-recommends \
        gcc git python3-dev python3-venv python3-pip python3-setuptools \
        python3-dolfinx python3-dolfinx-real openmpi-bin libegl1 libgl1-mesa-dri \
        python3-scipy python3-h5py python3-matplotlib python3-pyvista python3-rich \
        python3-threadpoolctl python3-meshio python3-hypothesis \
        python3-pytest python3-pytest-timeout python3-pytest-xdist >/dev/null
    inside python3 -m venv --system-site-packages --without-pip /environment
    touch "$SID/ready"
fi

rm -rf "$SID/femdca"
mkdir "$SID/femdca"
git -C "$root" ls-files -z | tar -C "$root" --null -T - -c | tar -C "$SID/femdca" -x
if [ -d "$root/../shared" ] && [ ! -d "$SID/shared" ]; then cp -rL "$root/../shared" "$SID"; fi

inside OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1 \
    PRTE_MCA_mapby=:oversubscribe OMPI_MCA_mpi_yield_when_idle=1 \
    sh -ec '
        cd /femdca
        . /environment/bin/activate
        python -m pip install --quiet --no-index --no-deps --no-build-isolation --editable .
        femdca info
        python -m pytest -q -n 2 --dist worksteal "$@"
    ' sh "$@"
