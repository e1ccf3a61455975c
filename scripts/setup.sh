#!/bin/sh
# Makes .venv with the pinned stack, or says what is missing. Set PYTHON to choose the interpreter.
set -eu
cd "$(dirname "$0")/.."

fail() {
    echo "femdca set-up: $*" >&2
    exit 1
}

# Run each candidate, because a pyenv shim can be on PATH and still fail.
works() {
    "$1" -c 'import sys, ensurepip, venv; sys.exit(sys.version_info < (3, 12))' >/dev/null 2>&1
}

find_python() {
    if [ -n "${PYTHON:-}" ]; then
        works "$PYTHON" && echo "$PYTHON"
        return
    fi
    pyenv_root=$(pyenv root 2>/dev/null || echo "${PYENV_ROOT:-$HOME/.pyenv}")
    for candidate in python3 python3.12 python3.13 python3.14 python \
        "$pyenv_root"/versions/*/bin/python3 "$HOME"/.local/share/uv/python/*/bin/python3; do
        works "$candidate" && echo "$candidate" && return
    done
    return 1
}

[ "$(uname -sm)" = "Linux x86_64" ] ||
    fail "the bundled DOLFINx needs Linux on x86-64. Here, see docs/installing.md."
command -v gcc >/dev/null || command -v cc >/dev/null ||
    fail "DOLFINx needs a C compiler for its forms. On Debian and Ubuntu: apt install gcc"

if ! .venv/bin/python -m pip --version >/dev/null 2>&1; then
    python=$(find_python) ||
        fail "found no Python 3.12 or newer with venv. Install one (on Debian 13 and Ubuntu 24.04:" \
            "apt install python3-venv python3-dev), or name it: make PYTHON=/path/to/python"
    "$python" -m venv --clear .venv
fi
[ -f "$(.venv/bin/python -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h" ] ||
    fail "DOLFINx needs Python's C headers for its forms. On Debian and Ubuntu: apt install python3-dev"

echo "Installing the pinned stack into .venv"
.venv/bin/python -m pip install --quiet --constraint requirements.lock --editable '.[bundled,test]' ||
    fail "pip could not install the stack; its message is above. It needs a network and glibc 2.34."
PATH="$PWD/.venv/bin:$PATH" .venv/bin/femdca info
