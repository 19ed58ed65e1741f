PYTHON ?= python3
OLDEST_PYTHON ?= python3.11
BIN := .venv/bin
STUDIES := $(filter-out studies/_%,$(wildcard studies/*.py))

.PHONY: demo test test-lowest lint docs studies bench $(STUDIES)

demo: .venv/.installed
	$(BIN)/python examples/demo.py out/demo

test: .venv/.installed-dev
	$(BIN)/python -m pytest -q -ra -n 2 --dist worksteal

# A selection that touches every feature, from a wheel, with the lowest packages that we allow.
test-lowest: .venv-lowest/.installed
	.venv-lowest/bin/python -m pip install -q --no-deps --force-reinstall .
	.venv-lowest/bin/pytest -q -ra -n 2 --dist worksteal @tests/selection.txt

lint: .venv/.installed-dev .venv-lowest/.installed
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

.venv-lowest/.installed: pyproject.toml
	$(OLDEST_PYTHON) -m venv --clear .venv-lowest
	.venv-lowest/bin/python -m pip install -q packaging
	.venv-lowest/bin/python .ci/lowest.py > .venv-lowest/lowest.txt
	.venv-lowest/bin/python -m pip install -q -c .venv-lowest/lowest.txt ".[test]"
	touch $@
