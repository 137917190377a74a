PYTHON ?= python3
BIN := .venv/bin
INSTALL := -m pip install --quiet --constraint constraints.txt

.PHONY: train test lint docs benchmarks

train: .venv/.installed
	$(BIN)/python -m rl_zoo3.train --algo td3bc_rws --env HandBlockZ

test: .venv/.installed-dev
	$(BIN)/python -m pytest --numprocesses auto

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/.installed-dev
	$(BIN)/sphinx-build --quiet --fail-on-warning docs docs/_build

benchmarks: .venv/.installed-dev .venv/d3rlpy/.installed .venv/sbx/.installed
	$(BIN)/python benchmarks/training.py --sbx-python .venv/sbx/bin/python --d3rlpy-python .venv/d3rlpy/bin/python
	$(BIN)/python benchmarks/threads.py
	$(BIN)/python benchmarks/sampling.py
	$(BIN)/python benchmarks/planning.py
	$(BIN)/python benchmarks/rollouts.py
	$(BIN)/python benchmarks/loading.py
	$(BIN)/python benchmarks/picture_memory.py

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.installed: setup.py constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable .
	touch $@

.venv/.installed-dev: setup.py constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable ".[tests,docs]"
	touch $@ .venv/.installed

# d3rlpy pins an older Gymnasium than ours.
.venv/d3rlpy/.installed: | $(BIN)/python
	$(PYTHON) -m venv .venv/d3rlpy
	.venv/d3rlpy/bin/python -m pip install --quiet $$(grep ^torch== constraints.txt) d3rlpy==2.8.1
	touch $@

.venv/sbx/.installed: | $(BIN)/python
	$(PYTHON) -m venv .venv/sbx
	.venv/sbx/bin/python $(INSTALL) --editable . sbx-rl==0.28.0
	touch $@
