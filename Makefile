PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test fuzz lint

demo: $(VENV)/installed
	$(BIN)/python -m flowopt

# Each process would otherwise rewrite every installed package that has a plugin.
PLUGINS := --disable-plugin-autoload -p xdist -p hypothesispytest

test: $(VENV)/installed-test
	$(BIN)/python -m pytest -q $(PLUGINS) -n auto --maxprocesses 4 --dist worksteal

# About half an hour on two cores.
fuzz: $(VENV)/installed-test
	cd tests && $(abspath $(BIN))/python -m fuzzing

lint: $(VENV)/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/installed-%: $(VENV)/installed
	$(BIN)/python -m pip install -q -e ".[$*]"
	touch $@
