PYTHON ?= python3
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
BIN := .venv/bin
INSTALL := -m pip install --quiet --constraint constraints.txt
unexport PYTHONDONTWRITEBYTECODE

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
	$(BIN)/python benchmarks/headline.py
	$(BIN)/python benchmarks/threads.py
	$(BIN)/python benchmarks/sampling.py
	$(BIN)/python benchmarks/planning.py
	$(BIN)/python benchmarks/object_planning.py
	$(BIN)/python benchmarks/rollouts.py
	$(BIN)/python benchmarks/loading.py
	$(BIN)/python benchmarks/robot_logs.py
	$(BIN)/python benchmarks/picture_memory.py
	$(BIN)/python benchmarks/picture_step.py --d3rlpy-python .venv/d3rlpy/bin/python
	$(BIN)/python benchmarks/exported.py

# On Linux, PyPI's torch brings 5 GB of CUDA. With no NVIDIA GPU, the CPU build goes first, if its index can be reached.
$(BIN)/python:
	$(PYTHON) -m venv .venv
	if [ "$$(uname)" = Linux ] && ! command -v nvidia-smi >/dev/null; then \
		$(BIN)/python $(INSTALL) --no-deps --retries 0 --index-url $(TORCH_INDEX) torch || true; fi

.venv/.installed: setup.py constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --editable .
	touch $@

# Compiling every module of every package takes over a minute, so only those that are imported are compiled.
.venv/.installed-dev: setup.py constraints.txt | $(BIN)/python
	$(BIN)/python $(INSTALL) --no-compile --editable ".[tests,docs]"
	$(BIN)/python -c "import rl_zoo3"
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
