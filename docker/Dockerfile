# femdca with its pinned stack. Build from the repository's root:
#     docker build -f docker/Dockerfile -t femdca .
# BASE may be any image of Debian 13, or of another apt system with Python 3.12 or newer.
ARG BASE=docker.io/library/debian:13.1-slim
FROM ${BASE}

# gcc and the headers compile forms at run time; Mesa renders pictures without a screen.
RUN apt-get update \
    && DEBIAN_FRONTEND=noninteractive apt-get install -y --no-install-recommends \
        ca-certificates gcc libc6-dev libegl1 libgl1 libgl1-mesa-dri python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

COPY requirements.lock pyproject.toml README.md LICENSE /tmp/source/
COPY femdca /tmp/source/femdca
COPY demos /tmp/source/demos
COPY meshes /tmp/source/meshes
RUN python3 -m venv /opt/femdca \
    && /opt/femdca/bin/pip install --no-cache-dir \
        --constraint /tmp/source/requirements.lock '/tmp/source[bundled]' \
    && rm -rf /tmp/source
COPY demos /opt/femdca/share/demos
COPY meshes /opt/femdca/share/meshes

RUN useradd --create-home --uid 1000 femdca && install -d -o femdca /data
# The caches lie in /tmp so that the image also runs under another --user.
ENV PATH=/opt/femdca/bin:$PATH XDG_CACHE_HOME=/tmp/cache MPLCONFIGDIR=/tmp/matplotlib
USER femdca
WORKDIR /data
CMD ["mpirun", "-n", "2", "femdca", "solve", "/opt/femdca/share/demos/heaters.toml"]
