PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long test-slow lint docs bench

demo: $(VENV)/.installed
	$(BIN)/forlion run configs/esd.toml --out out/esd

test: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "not slow and not long"

test-long: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m "long and not slow"

test-slow: $(VENV)/.installed-dev
	$(BIN)/python -m pytest -q -n 2 -m slow

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build -q -W -c docs . out/site/html -d out/site/cache

bench: $(VENV)/.installed-dev
	$(BIN)/python benchmarks/compare.py
	$(BIN)/python benchmarks/release.py
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/bootstrap.py
	$(BIN)/python benchmarks/exact.py
	$(BIN)/python benchmarks/correlated.py
	$(BIN)/python benchmarks/likelihood.py
	$(BIN)/python benchmarks/breakdown.py
	$(BIN)/python benchmarks/proofs.py
	$(BIN)/python benchmarks/memory.py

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
