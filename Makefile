PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Small matrix products are faster on one thread, and the tests run in parallel.
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1

.PHONY: demo test lint docs notebooks package test-oldest benchmarks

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

test-oldest:
	$(PYTHON) -m venv $(VENV)-oldest
	$(VENV)-oldest/bin/pip install --quiet --constraint tests/oldest.txt --editable ".[test]"
	$(VENV)-oldest/bin/pytest --numprocesses auto --quiet

docs: $(VENV)/.dev
	$(BIN)/sphinx-build --quiet --fail-on-warning --builder html docs docs/_build/html
	$(BIN)/sphinx-build --fail-on-warning --builder doctest docs docs/_build/doctest
	$(BIN)/python -m doctest README.rst

# Runs the notebooks without saving. To store fresh outputs: make notebooks SAVE=--inplace
notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(SAVE) notebooks/*.ipynb

package: $(VENV)/.dev
	bash scripts/check_package.sh $(BIN)/python

# Reruns the tables of docs/validation.rst and docs/speed.rst, which takes hours. NHANES is the
# path of the 1999-2018 extract; without it the tables in docs/figures lose those rows.
# NHANESRAW is that of the 2009-2012 surveys.
# To rerun some: make benchmarks BENCHMARKS="margins speed"
NHANES ?=
NHANESRAW ?=
BENCHMARKS ?= margins specification survey_coverage paper_table auxiliary combining fragile \
	subsample flexible coverage sound_data sources cox external masking summary_costs speed
READ_NHANES = sound_data sources cox external masking

# An environment of its own, since lifelines needs an older pandas.
$(VENV)-bench/.bench: pyproject.toml
	$(PYTHON) -m venv $(VENV)-bench
	$(VENV)-bench/bin/pip install --quiet --editable ".[bench]"
	touch $@

.PHONY: $(BENCHMARKS:%=benchmark-%)
.NOTPARALLEL:
benchmarks: $(BENCHMARKS:%=benchmark-%)

$(BENCHMARKS:%=benchmark-%): benchmark-%: $(VENV)-bench/.bench
	$(VENV)-bench/bin/python benchmarks/$*.py $(if $(filter $*,$(READ_NHANES)),$(NHANES)) \
		$(if $(filter $*,survey_coverage),$(NHANESRAW))
