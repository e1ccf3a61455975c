# `make demo` and `make test` each set up everything that they need in .venv.

BIN := $(CURDIR)/.venv/bin
READY := .venv/ready
PEERS := $(CURDIR)/.venv/peers
QUICK := tests/conformance tests/penalties tests/problem tests/solvers/test_every_route.py \
	tests/whole/test_layout.py

.PHONY: demo test quick lint bench setup lock clean

demo: $(READY)
	$(BIN)/mpirun -n 2 $(BIN)/python demos/paper_example1.py
	$(BIN)/mpirun -n 2 $(BIN)/femdca solve demos/heaters.toml --out results/heaters
	@echo "Open results/*/solution.vtu in ParaView; the pictures are beside them."

test: lint
	env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -q -n 2 --dist worksteal

# About a minute: every route of the engine, and the parts against their protocols.
quick: lint
	env -u PYTHONDONTWRITEBYTECODE $(BIN)/pytest -q -x -n 2 --dist worksteal $(QUICK)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(READY) $(PEERS)/ready
	PYTHONPATH=$$(echo $(PEERS)/lib/python*/site-packages) $(BIN)/python benchmarks/run.py $(SECTIONS)

setup: $(READY)

$(READY): requirements.lock pyproject.toml scripts/setup.sh
	sh scripts/setup.sh
	touch $@

# The peers require a DOLFINx that pip does not know of, so their dependencies are listed by hand.
$(PEERS)/ready: benchmarks/requirements.txt | $(READY)
	$(BIN)/pip install --quiet --ignore-installed --no-deps --prefix $(PEERS) -r $<
	touch $@

# Pin what .venv holds now.
lock:
	$(BIN)/pip freeze --exclude-editable > requirements.lock

clean:
	rm -rf .venv results build dist *.egg-info
