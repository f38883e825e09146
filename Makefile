PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PROGRAMS := tests/cli tests/test_docs.py tests/test_examples.py tests/test_fairness_benchmark.py \
	tests/node/test_upgrade.py tests/storage/test_sqlite_crashes.py

.PHONY: demo test test-programs test-js test-long lint wheel oldest

demo: $(VENV)/.runtime
	$(BIN)/qofab demo $(if $(FILE),"$(FILE)")

test: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal $(addprefix --ignore=,$(PROGRAMS))

test-programs: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal $(PROGRAMS)

test-js: $(VENV)/.dev js/node_modules/.package-lock.json
	cd js && npm run --silent lint && npm test
	$(BIN)/pytest -q -n 2 --dist worksteal -m js tests/js

test-long: $(VENV)/.dev
	$(BIN)/pytest -q -n 2 --dist worksteal -m long

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict src

wheel:
	PYTHON=$(PYTHON) .ci/wheel

oldest:
	$(PYTHON) -m venv $(VENV)/oldest
	grep -oE '"[a-z-]+>=[0-9.]+"' pyproject.toml | tr -d '"' | sed 's/>=/==/' > $(VENV)/oldest/pins
	$(VENV)/oldest/bin/pip install -q --disable-pip-version-check -c $(VENV)/oldest/pins -e '.[test]'
	$(VENV)/oldest/bin/pytest -q -n 2 --dist worksteal

$(VENV)/.runtime: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q --disable-pip-version-check -e .
	touch $@

$(VENV)/.dev: $(VENV)/.runtime
	$(BIN)/pip install -q --disable-pip-version-check -e '.[dev]'
	touch $@

js/node_modules/.package-lock.json: js/package.json js/package-lock.json
	cd js && npm ci --ignore-scripts --no-audit --no-fund
