PYTHON ?= python3
DATASET ?= digits
BIN := .venv/bin

.PHONY: demo data test test-seeds lint bench docs

demo: .venv/.run
	$(BIN)/qgnn demo --dataset $(DATASET)

data: .venv/.run
	$(BIN)/python datasets/fetch.py

test: .venv/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile \
		--no-loadscope-reorder

test-seeds: .venv/.dev
	for seed in 1 2 3 4 5 6 7 8 9; do \
		QGNN_TEST_SEED=$$seed OMP_NUM_THREADS=1 $(BIN)/pytest -m sampling \
			--numprocesses auto --maxprocesses 4 --dist loadfile || exit; \
	done

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python benchmarks/layer.py

docs: .venv/.docs
	$(BIN)/sphinx-build --fail-on-warning --quiet docs site
	@echo 'Open site/index.html'

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qgnn needs Python 3.11 or newer: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable .
	@touch $@

.venv/.dev .venv/.bench .venv/.docs: .venv/.%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable '.[$*]'
	@touch $@ .venv/.run
