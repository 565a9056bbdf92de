PYTHON ?= python3
BIN := .venv/bin

.PHONY: certify test lint types mutate

certify: .venv/ready
	$(BIN)/pytest validation/ $(ARGS)

test: .venv/ready
	$(BIN)/pytest tests/ $(ARGS)

lint: .venv/ready
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports

types: .venv/ready
	$(BIN)/mypy

mutate: .venv/ready
	$(BIN)/pip install --quiet --editable ".[mutate]"
	$(BIN)/python tools/mutate.py $(ARGS)

.venv/ready: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[dev,dask]"
	touch $@
