PYTHON ?= python3
DATASET ?= digits
BIN := .venv/bin
INSTALL := $(BIN)/pip install --constraint constraints.txt
PYTEST := $(BIN)/pytest --numprocesses auto

.PHONY: demo data test test-long test-seeds test-gpu lint bench docs
.PHONY: check-install check-wheels constraints

demo: .venv/.run
	$(BIN)/qgnn demo --dataset $(DATASET)

data: .venv/.run
	$(BIN)/python datasets/fetch.py

test: .venv/.dev
	$(PYTEST) -m 'not long'

test-long: .venv/.dev
	$(PYTEST) -m long

test-seeds: .venv/.dev
	for seed in 1 2 3 4 5 6 7 8 9; do QGNN_TEST_SEED=$$seed $(PYTEST) -m sampling || exit; done

test-gpu: .venv/.dev
	QGNN_TEST_DEVICE=$${QGNN_TEST_DEVICE:-auto} $(BIN)/pytest tests/accelerator

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/.bench
	$(BIN)/python benchmarks/layer.py

docs: .venv/.docs
	$(BIN)/sphinx-build --fail-on-warning --quiet docs site
	@echo 'Open site/index.html'

check-install: .venv/.uv
	$(BIN)/python .ci/check_install.py $(PYTHON)

check-wheels: .venv/.uv
	$(BIN)/python .ci/check_wheels.py

constraints: .venv/.uv
	$(BIN)/uv pip compile pyproject.toml --extra dev --extra docs --universal --python-version 3.11 \
		--no-annotate --custom-compile-command 'make constraints' --quiet $(UPGRADE) \
		--output-file constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "qgnn needs Python 3.11 or newer: run make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.dev .venv/.docs: .venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@ .venv/.run

# The other simulators have bounds of their own, which the tested versions need not meet.
.venv/.bench: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable '.[bench]'
	@touch $@

.venv/.uv: | $(BIN)/python
	$(INSTALL) uv
	@touch $@
