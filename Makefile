PYTHON ?= python3
BIN = .venv/bin

.PHONY: demo test test-slow test-compile test-gpu lint api benchmark benchmark-gpu

demo: .venv/has-examples
	$(BIN)/python examples/digits.py

test: .venv/has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "not slow"

test-slow: .venv/has-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m needs_field --zero-field

test-compile: .venv/has-dev
	TRITON_INTERPRET=0 $(BIN)/python -m pytest -q -n 2 --dist worksteal tests/_ops/test_compiles.py

# The two GPU targets use the Python that is there, since its torch has to match the driver.
test-gpu:
	$(PYTHON) -c "import sys, torch; torch.cuda.is_available() or sys.exit('torch sees no CUDA device.')"
	$(PYTHON) -m pytest -q $$($(PYTHON) -c "import xdist; print('-n 8')" 2>/dev/null) \
		tests/gpu tests/_ops/test_operations.py tests/_ops/test_attraction.py \
		 tests/project/test_manual.py::test_an_example_runs

benchmark-gpu:
	$(PYTHON) -m benchmarks.gpu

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
