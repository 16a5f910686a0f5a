PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test slow-tests gate lint docs gallery benchmarks

demo: .venv/installed
	$(BIN)/python examples/demo.py

# Each of the two workers has one core, so more BLAS threads would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses 2 --dist worksteal

test: .venv/installed-test
	$(PYTEST) -m "not slow"

slow-tests: .venv/installed-test
	$(PYTEST) -m slow

# Error and coverage on planted cases, and with BARM_DATA on real ones, beside recorded figures.
gate: .venv/installed-test
	$(BIN)/python benchmarks/gate.py

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Fails on a broken link, or on a public name that has no docstring.
docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

gallery: .venv/installed-dev
	cd docs/figures/gallery && for script in $(filter-out %/demo.py,$(abspath $(wildcard examples/*.py))); \
		do $(abspath $(BIN))/python $$script || exit; done

# About three hours. It needs BARM_DATA: see docs/data.md.
benchmarks: .venv/installed-dev
	$(BIN)/pip install --quiet pydineof tensorly gpboost miceforest "lightgbm==4.6.*"
	$(BIN)/python benchmarks/run.py $(SECTIONS)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

# Compiling every module of these packages takes longer than installing them, and few are used.
# Python is left to compile those that it imports, and must be allowed to keep them.
unexport PYTHONDONTWRITEBYTECODE
.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@
