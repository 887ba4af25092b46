PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NEWEST_PYTHON ?= python3.13
# The tests that also run on the oldest and the newest libraries, and what they need.
SAMPLE := -m "not slow and not long" tests/test_released.py tests/backend/test_stored.py tests/solver/test_paper.py \
	tests/solver/test_costly.py tests/files/test_tables.py tests/files/test_saved.py tests/cli/test_cli.py \
	tests/models/test_named.py tests/api/test_bad_input.py tests/backend/test_subroutines.py \
	tests/backend/test_fresh.py \
	tests/models/test_black_box.py tests/solver/test_concrete.py::test_derivatives_in_theta_a_range_and_a_closed_over_array \
	"tests/solver/test_solve.py::test_reference_optima[esd]"
TOOLS := hypothesis pytest pytest-timeout

.PHONY: demo test test-long test-slow test-oldest test-newest lint docs bench

demo: $(VENV)/.installed
	$(BIN)/forlion run configs/esd.toml --out out/esd

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow and not long"

test-long: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m "long and not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist worksteal -m slow

# Each dependency at the floor that pyproject.toml declares.
test-oldest: $(VENV)/.installed-dev
	$(BIN)/uv venv -q --clear --python $(BIN)/python out/oldest
	$(BIN)/uv pip install -q --compile-bytecode --python out/oldest --resolution lowest-direct -e .
	$(BIN)/uv pip install -q --python out/oldest $(TOOLS)
	out/oldest/bin/python -m pytest -q $(SAMPLE)

test-newest: $(VENV)/.installed-dev
	$(BIN)/uv venv -q --clear --python $(NEWEST_PYTHON) out/newest
	$(BIN)/uv pip install -q --compile-bytecode --python out/newest -e . $(TOOLS)
	out/newest/bin/python -m pytest -q $(SAMPLE)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build -q -W -c docs . out/site/html -d out/site/cache

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/compare.py
	$(BIN)/python benchmarks/waits.py
	$(BIN)/python benchmarks/traced.py
	$(BIN)/python benchmarks/costly.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/bootstrap.py
	$(BIN)/python benchmarks/exact.py
	$(BIN)/python benchmarks/budgets.py
	$(BIN)/python benchmarks/correlated.py
	$(BIN)/python benchmarks/choice_tables.py
	$(BIN)/python benchmarks/likelihood.py
	$(BIN)/python benchmarks/learning.py
	$(BIN)/python benchmarks/breakdown.py
	$(BIN)/python benchmarks/proofs.py
	$(BIN)/python benchmarks/memory.py
	$(BIN)/python benchmarks/gpu.py --draws 1 4096 32768 --rows 100 1000

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[dev]"
	touch $@ $(VENV)/.installed

$(VENV)/.installed-docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[docs]"
	touch $@
