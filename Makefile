PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test lint api benchmark

demo: .venv/has-examples
	$(BIN)/python examples/digits.py

test: .venv/has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

api: .venv/has-dev
	$(BIN)/pdoc --docformat google --output-directory build/api \
		flowlayers flowlayers.metrics flowlayers.plots flowlayers.sklearn

benchmark: .venv/has-benchmarks
	$(BIN)/python -m benchmarks.speed

.venv/has-%: pyproject.toml constraints.txt
	test -d .venv || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt torch
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[$*]"
	touch $@
