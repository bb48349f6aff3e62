PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-all lint notebooks docs figures

demo: .venv/installed
	mkdir -p demo
	$(BIN)/klsmft flux --J -1 --E 3 --T 0.5 --density 0.02:0.98:49 --n 1,2,4 \
		--simulate --size 1000 --warmup 10000 --sweeps 10000 --replicas 20 \
		--plot demo/fundamental-diagram.png --csv demo/fundamental-diagram.csv
	$(BIN)/klsmft derive --n 4 --named-rates --standalone --output demo/cluster-4.tex
	$(BIN)/klsmft derive --n 4 --closed --named-rates --standalone --output demo/cluster-4-closed.tex

# Most tests spend their time compiling, which these settings make several times quicker.
# From JAX 0.12 on, XLA refuses some flags. The version is looked up in the recipe, once JAX is there.
JAX_VERSION = $(shell $(BIN)/python -c 'from importlib.metadata import version; print(version("jaxlib"))')
OLD_FLAGS = --xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1
QUICKLY = $(if $(filter 0.10.% 0.11.%,$(JAX_VERSION)),XLA_FLAGS="$(OLD_FLAGS)") JAX_DISABLE_MOST_OPTIMIZATIONS=1
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

test: .venv/installed
	$(QUICKLY) $(PYTEST) -m "not slow"

test-all: test
	$(QUICKLY) $(PYTEST) -m "slow and not rounding"
	$(PYTEST) -m rounding

notebooks: .venv/installed
	$(QUICKLY) $(BIN)/python tests/notebooks.py

docs: .venv/installed
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r requirements-docs.txt
	$(BIN)/sphinx-build --quiet --fail-on-warning --conf-dir docs --doctree-dir build/docs . site
	cp site/README.html site/index.html

figures: .venv/installed
	$(BIN)/python docs/draw.py

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

.venv/installed: pyproject.toml requirements-dev.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "klsmft needs Python 3.11 or newer: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r requirements-dev.txt -e .
	touch $@
