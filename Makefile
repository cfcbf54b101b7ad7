PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check
PRODUCT := $(VENV)/.product
READY := $(VENV)/.development
PEERS := $(VENV)/.peers

.PHONY: benchmark demo test test-long test-wheel lint install

demo: $(PRODUCT)
	$(BIN)/pump-scheduler demo

# More test processes than two cores, as the daemon's tests mostly wait.
test: $(READY)
	$(BIN)/pytest -n 3 -m "not long"

# Closed loops over simulated days, and faults around the real daemon.
test-long: $(READY)
	$(BIN)/pytest -n 3 -m long

# The manual's commands and the main job, from a wheel with only its own dependencies.
test-wheel: $(READY)
	rm -rf dist
	$(BIN)/pip wheel --quiet --disable-pip-version-check --no-deps --wheel-dir dist .
	$(PYTHON) -m venv dist/env
	dist/env/bin/pip install --quiet --disable-pip-version-check --constraint requirements-dev.txt dist/*.whl
	dist/env/bin/pump-scheduler demo --hours 1 --max-evaluations 3000 --workers 1 >/dev/null
	TESTED_COMMAND="$(CURDIR)/dist/env/bin/pump-scheduler" $(BIN)/pytest -n 3 \
		tests/docs tests/daemon/test_main_job.py -k "commands_work or published_plan"

# On the networks inside wntr and our own. Leave the machine alone while it runs.
benchmark: $(PEERS)
	$(BIN)/python -m benchmarks benchmark-results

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

$(PEERS): $(READY) benchmarks/requirements.txt
	$(PIP) --constraint requirements-dev.txt --requirement benchmarks/requirements.txt
	touch $@
