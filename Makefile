PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Small matrix products are faster on one thread, and the tests run in parallel.
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test lint docs notebooks package test-oldest

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: $(VENV)/.core
	$(BIN)/python -m atrl

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses auto --quiet

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
