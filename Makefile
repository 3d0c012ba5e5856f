PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST := build/newest
NEWEST_PYTHON := PYTHONPATH= "$(abspath $(NEWEST))/bin/python"

.PHONY: demo test test-slow newest compiled upstream lint docs pictures benchmarks

demo: $(VENV)/.examples
	$(BIN)/python examples/co2.py

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --ignore tests/compiled_gpu -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 --ignore tests/compiled_gpu -m slow

# What a new user gets: no constraints, and at first no extras. setuptools would ship any stale file in build/lib.
# The checks run in a copy that lacks the package's source, so only the installed package can be imported. The test of
# the manual looks for the docs beside the package, so it is left to `make test`.
newest:
	rm -rf build/lib
	$(PYTHON) -m venv --clear $(NEWEST)
	mkdir $(NEWEST)/checks
	cp -R README.md pyproject.toml tests $(NEWEST)/checks
	$(NEWEST_PYTHON) -m pip install .
	cd $(NEWEST)/checks && $(NEWEST_PYTHON) -m tests.newest
	$(NEWEST_PYTHON) -m pip install ".[botorch]" hypothesis pytest
	cd $(NEWEST)/checks && $(NEWEST_PYTHON) -m pytest -q -k "not the_manual" \
		tests/backends/test_internals.py tests/conversion/test_hooks.py

compiled: $(VENV)/.test
	$(BIN)/python -m pytest -q -n 2 tests/compiled_gpu

# BOTORCH is the path of BoTorch's source, as a checkout or an archive. Without it, BoTorch's tests are left out.
upstream: $(VENV)/.upstream
	$(BIN)/python -m tests.upstream $(if $(BOTORCH),--botorch "$(BOTORCH)")

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Each page is read anew, so that a warning cannot hide in Sphinx's cache.
docs: $(VENV)/.docs
	$(BIN)/python -m sphinx --fail-on-warning --fresh-env --quiet --doctree-dir build/doctrees docs build/site
	@echo "Open build/site/index.html"

pictures: $(VENV)/.examples
	$(BIN)/python -m tests.manual.pictures

benchmarks: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("$(PYTHON) is Python %d.%d, and 3.11 or later is needed. Name another, as in: make PYTHON=python3.11" % sys.version_info[:2])'
	$(PYTHON) -m venv $(VENV)

# One stamp for each extra in pyproject.toml.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --constraint constraints.txt --editable ".[$*]"
	touch $@
