PYTHON ?= python3
TORCH := torch==2.13.0
BIN := .venv/bin

.PHONY: demo test kernel test-kernel test-wheel

demo: kernel
	$(BIN)/dolsbl demo

test: kernel
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror torch_dolsbl/_backends/native/src/*
	$(BIN)/mypy
	$(BIN)/pytest -n 2

# Compiles only what is out of date. Without a compiler everything runs on the torch path.
kernel: .venv/.ready
	$(BIN)/python -m torch_dolsbl._backends.native --optional

test-kernel: .venv/.ready
	bash .ci/check-kernel $(BIN)/python

test-wheel: .venv/.ready
	bash .ci/check-wheel $(BIN)/python $(TORCH)

.venv/.ready: pyproject.toml setup.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(TORCH)
	$(BIN)/python -m pip install --quiet --editable ".[dev]" $(TORCH)
	touch $@
