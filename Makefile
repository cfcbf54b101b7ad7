PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
PRODUCT := $(VENV)/.product
READY := $(VENV)/.development

.PHONY: demo test lint install

demo: $(PRODUCT)
	$(BIN)/pump-scheduler demo

test: $(READY)
	$(BIN)/pytest -n 2

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: $(READY)

$(PRODUCT): pyproject.toml requirements-dev.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP) --constraint requirements-dev.txt --editable .
	touch $@

$(READY): $(PRODUCT)
	$(PIP) --requirement requirements-dev.txt
	touch $@
