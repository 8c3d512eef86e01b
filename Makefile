PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo test test-slow lint

demo: $(VENV)/.core
	$(BIN)/pbc train pendulum --out runs/demo --force
	$(BIN)/pbc certify runs/demo

test: $(VENV)/.test lint
	$(BIN)/pytest --numprocesses auto --dist loadfile -m "not slow"

test-slow: $(VENV)/.test
	$(BIN)/pytest --numprocesses auto -m slow

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	touch $@

$(VENV)/.test: setup.cfg constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[test]"
	touch $@
