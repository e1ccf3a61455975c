#!/bin/sh
# Builds the image and runs its demo on two ranks with a mounted folder, without a Docker engine.
# It needs root, buildah and debootstrap, and takes some minutes, so `make test` leaves it out.
# Set BASE to use an image that buildah can reach in place of a bootstrapped Debian 13.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
chmod 755 "$work"
export STORAGE_DRIVER=vfs BUILDAH_ISOLATION=chroot

builder() {
    buildah --root "$work/storage" --runroot "$work/run" "$@"
}

if [ -z "${BASE:-}" ]; then
    debootstrap --variant=minbase --include=ca-certificates trixie "$work/base" >"$work/log"
    # Behind a proxy, pip in the image must trust what this host trusts.
    cp /etc/ssl/certs/ca-certificates.crt "$work/base/etc/host-ca.crt"
    printf '[global]\ncert = /etc/host-ca.crt\n' >"$work/base/etc/pip.conf"
    container=$(builder from scratch)
    builder add --quiet "$container" "$work/base" /
    builder config --env PATH=/usr/sbin:/usr/bin:/sbin:/bin "$container"
    builder commit --quiet "$container" base
    BASE=localhost/base
fi
builder bud --build-arg "BASE=$BASE" -f docker/Dockerfile -t femdca .

install -d -m 777 "$work/data"
container=$(builder from localhost/femdca)
[ "$(builder run "$container" id -u)" = 1000 ]
builder run "$container" femdca info
builder run --volume "$work/data:/data" "$container" \
    mpirun -n 2 femdca solve /opt/femdca/share/demos/heaters.toml

result=$work/data/heaters-result
grep -q '"status": "optimal"' "$result/summary.json"
grep -q '"ranks": 2' "$result/summary.json"
test -s "$result/overview.png"
mkdir -p results/docker
cp "$result"/* results/docker
echo "The image works; what it wrote is in results/docker."
