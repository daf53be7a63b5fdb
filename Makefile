PYTHON ?= python3
VENV ?= .venv
BIN := $(abspath $(VENV))/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt
PACKAGES := controller plants bridge scenarios cli

# Without bytecode, each process that a test starts would compile all of its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test pytest soak lint docs bench

demo: $(VENV)/.product
	$(BIN)/flowjump run reactor

test: lint docs pytest

# The workers fill the cores already, so threads in BLAS would only wait for one another.
# There is one more than CI has cores, since many tests wait for a plant or a server.
pytest: $(VENV)/.tools examples/javascript/node_modules tests/bridge/gateway/node_modules
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 3 --dist worksteal

# The long seeded suites. ONLY narrows them, as an expression for pytest's -k.
soak: $(VENV)/.tools
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --dist worksteal \
		-m "soak or quick_seed" -k "$(ONLY)"

# mypy must see the folders under the name that they install as.
lint: $(VENV)/.tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	root=$$(mktemp -d) && trap 'rm -r "$$root"' EXIT && ln -s "$(CURDIR)" "$$root/flowjump" && \
	cd "$$root" && $(BIN)/mypy --config-file flowjump/pyproject.toml \
		--cache-dir "$(CURDIR)/.mypy_cache" $(PACKAGES:%=-p flowjump.%)

docs: $(VENV)/.tools
	$(BIN)/sphinx-build --quiet --fail-on-warning --doctree-dir build/doctrees docs site
	@echo "The manual is at site/index.html"

bench: $(VENV)/.tools .venv-peers/.peers
	$(BIN)/python benchmarks/compare.py $(abspath .venv-peers)/bin/python
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/learning.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python benchmarks/fit.py $(abspath .venv-peers)/bin/python
	$(BIN)/python benchmarks/service.py
	$(BIN)/python benchmarks/stress.py

.venv-peers/.peers: benchmarks/peers.txt
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --requirement $<
	touch $@

# Without npm, the tests of the JavaScript client, and those against npm's servers, are skipped.
%/node_modules: %/package.json
	if command -v npm; then cd $(@D) && npm install --no-package-lock --no-audit --no-fund; fi

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.tools: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	touch $@
