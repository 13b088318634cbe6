PYTHON ?= python3
BIN := .venv/bin

.PHONY: run test test-slow test-postgresql install lint fuzz benchmark

run: install
	$(BIN)/wprn serve --demo $(ARGS)

# More processes than cores, as many tests only wait.
test: .venv/with-test
	$(BIN)/pytest --numprocesses 4 -m "not slow" $(ARGS)

test-slow: .venv/with-test
	$(BIN)/pytest --numprocesses 4 -m slow $(ARGS)

test-postgresql: .venv/with-test
	$(BIN)/python -m tests.support.postgres $(BIN)/pytest --numprocesses 4 -m postgresql $(ARGS)

install: .venv/installed

lint: .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo

fuzz: .venv/with-test .venv/with-fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

benchmark: .venv/with-test
	$(BIN)/python -m benchmarks $(ARGS)

.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("WPRN needs Python 3.11 or later. Name one: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	@touch $@

.venv/with-%: .venv/installed
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
