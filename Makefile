# Each target makes its own environment in .venv, from the versions in constraints.txt.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadfile
DATA ?= ../shared/data/public
BENCHMARKS ?= "first_answer $(DATA)/asap3/mgwg_GOMcod $(DATA)/lowestoft/mgwg_GOMcod" \
    fits gradient laplace "replicates $(DATA)/asap3/mgwg_GOMcod" \
    "state_space $(DATA)/sam/ns_cod" "many_ages ../shared/cases/ages-30" sra \
    projections loop "ices $(DATA)" posterior scaling

.PHONY: demo test test-slow test-optimised lint validate bench bench-gpu

demo: $(VENV)/.installed
	$(BIN)/jaxmse run mismatch --only C1-laplace --only C2-laplace --replicates 200 --chunk-size 200 --out results/mismatch

test: $(VENV)/.installed-dev
	$(PYTEST)

test-slow: $(VENV)/.installed-dev
	$(PYTEST) -m 'slow and not (optimised or validation)'

test-optimised: $(VENV)/.installed-dev
	$(PYTEST) -m optimised

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: $(VENV)/.installed-dev
	$(BIN)/pytest -m validation --verbose --capture=no

bench: $(VENV)/.installed-dev
	@failed=; for name in $(BENCHMARKS); do \
	    $(BIN)/python -m benchmarks.$$name || failed="$$failed $$name"; \
	done; test -z "$$failed" || { echo "Failed or missed a target:$$failed"; exit 1; }

# A machine with a GPU often has JAX for it already, and may be offline.
bench-gpu:
	@if $(PYTHON) -c 'import jax; jax.devices("gpu")' 2>/dev/null; then \
	    $(PYTHON) -m benchmarks.gpu; \
	else \
	    $(MAKE) --no-print-directory $(VENV)/.installed && $(BIN)/python -m benchmarks.gpu; \
	fi

$(VENV)/.installed: pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jaxmse needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable .
	touch $@

$(VENV)/.installed-dev: $(VENV)/.installed
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
