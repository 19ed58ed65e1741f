PYTHON ?= python3
BIN := .venv/bin
STUDIES := $(filter-out studies/_%,$(wildcard studies/*.py))

.PHONY: demo test lint docs studies bench $(STUDIES)

demo: .venv/.installed
	$(BIN)/python examples/demo.py out/demo

test: .venv/.installed-dev
	$(BIN)/python -m pytest -q -ra -n 2 --dist worksteal

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright

docs: .venv/.installed-dev
	$(BIN)/mkdocs build -q --strict

studies: .venv/.installed
	$(MAKE) --no-print-directory -k -j2 $(STUDIES)

$(STUDIES): .venv/.installed
	$(BIN)/python $@

bench: .venv/.installed-bench
	$(BIN)/python benchmarks/run.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e .
	$(BIN)/python -m compileall -q evodyn
	touch $@

.venv/.installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]"
	$(BIN)/python -m compileall -q evodyn
	touch $@ .venv/.installed
