# `make run` and `make test` set up their own environment in $(VENV) the first time.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-all test-oldest docs benchmark

run: $(VENV)/.experiments
	$(BIN)/torchprox run $(ARGS)

test: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mkdocs build --strict
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2 --dist loadgroup $(ARGS)

# Before a release: what `make test` leaves out.
test-all: $(VENV)/.test
	TORCHPROX_ALL_METHODS=1 TORCHPROX_ALL_MODELS=1 TORCHPROX_INDUCTOR=1 $(MAKE) test
	$(MAKE) test-oldest

# The suite on the oldest torch that pyproject.toml allows, in an environment of its own.
OLDEST ?= .venv-oldest
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/python -m pip install -e ".[test]" torch==2.6.0 torchvision==0.21.0
	OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest -q -n 2 --dist loadgroup $(ARGS)

docs: $(VENV)/.docs
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(addprefix $(VENV)/.,experiments test docs benchmarks): $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -e ".[$*]"
	touch $@
