PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-slow test-arm test-jax-range fuzz lint docs

demo: $(VENV)/installed
	$(BIN)/python -m flowopt

# Each process would otherwise rewrite every installed package that has a plugin.
PLUGINS := --disable-plugin-autoload -p xdist -p hypothesispytest

PYTEST := $(BIN)/python -m pytest -q $(PLUGINS) -n auto --maxprocesses 4 --dist worksteal

test: $(VENV)/installed-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow

test-arm:
	PYTHON=$(PYTHON) .ci/test-arm

# Every dependency at its lower bound, and then the newest that pyproject.toml allows. The newest JAX
# needs a recent Python.
NEW_PYTHON ?= python3.13

test-jax-range:
	$(MAKE) VENV=.venv-oldest .venv-oldest/installed-test
	.venv-oldest/bin/python -m pip install -q $$($(PYTHON) .ci/requirements.py --oldest)
	$(MAKE) VENV=.venv-oldest test test-slow
	$(MAKE) VENV=.venv-newest PYTHON=$(NEW_PYTHON) test test-slow

# About two hours on two cores.
fuzz: $(VENV)/installed-test
	cd tests && $(abspath $(BIN))/python -m fuzzing
	cd tests && $(abspath $(BIN))/python -m fuzzing.planted

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/installed-docs
	$(BIN)/python -m mkdocs build --strict

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
