#!/bin/sh
# Installs femdca from a wheel and from a git URL, each into a new environment outside the
# checkout, and solves the starter problem and a demo there. Run `make setup` first.
set -eu
root=$(cd "$(dirname "$0")/.." && pwd)
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
cd "$work"

git clone --quiet "$root" source
"$root/.venv/bin/pip" wheel --quiet --no-deps --wheel-dir wheels ./source
for requirement in "$(ls "$work"/wheels/*.whl)[bundled]" "femdca[bundled] @ git+file://localhost$root"; do
    "$root/.venv/bin/python" -m venv --clear environment
    environment/bin/pip install --quiet "$requirement"
    (
        PATH=$work/environment/bin:$PATH
        cd "$(mktemp -d -p "$work")"
        femdca init
        femdca solve problem.toml | tail -n 1
        mpirun -n 2 femdca solve problem.toml --out parallel | tail -n 1
        grep -q '"ranks": 2' parallel/summary.json
        femdca init --example sources
        femdca solve sources.toml --no-plot --set mesh.refine=0 solver.estimate=true | tail -n 1
        grep -q '"actuator_count": 3' sources-result/summary.json
        test -s problem-result/control.png
        test -f "$(python -c 'import femdca; print(femdca.__path__[0])')/py.typed"
    )
    echo "Works: $requirement"
done
