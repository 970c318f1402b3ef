# Every target sets up .venv by itself.
PYTHON ?= python3
TORCH ?= torch==2.13.0
RECIPE ?= recipes/nn_informative.toml
BIN := .venv/bin

.PHONY: race test test-slow lint

race: .venv/has-core
	$(BIN)/torchrace run $(RECIPE)

test: .venv/has-test
	$(BIN)/pytest -n 2

test-slow: .venv/has-test
	$(BIN)/pytest -n 2 -m "slow and not exhaustive"

lint: .venv/has-lint .venv/has-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

.venv/has-core: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet "$(TORCH)" || echo "Taking the torch that fits this Python"
	$(BIN)/pip install --quiet --editable .
	touch $@

# The name after "has-" is an extra of pyproject.toml.
.venv/has-%: .venv/has-core
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
