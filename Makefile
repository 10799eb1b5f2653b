PYTHON ?= python3
TORCH := torch==2.13.0
BIN := .venv/bin
# Compiles only what is out of date. Without a compiler everything runs on the torch path.
KERNEL := $(BIN)/python -m torch_dolsbl._native --optional

.PHONY: demo test test-slow test-kernel test-wheel test-foreign wheels site

demo: .venv/.ready
	-$(KERNEL)
	$(BIN)/dolsbl demo

test: .venv/.ready
	$(KERNEL)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(shell find torch_dolsbl/_native/src -type f)
	$(BIN)/mypy
	$(BIN)/pytest -n 2 -m "not slow"

test-slow: .venv/.ready
	$(KERNEL)
	$(BIN)/pytest -n 2 -m slow

test-kernel: .venv/.ready
	bash .ci/check-kernel $(BIN)/python

test-wheel: .venv/.ready
	bash .ci/check-wheel $(BIN)/python $(TORCH)

# Wheels for all systems, into dist/.
wheels: .venv/.ready
	$(BIN)/python -m pip install --quiet "ziglang>=0.15,<0.18" "wheel>=0.40"
	$(BIN)/python .ci/wheels.py

# Their kernels for ARM and Windows, under QEMU and Wine.
test-foreign: wheels
	$(KERNEL)
	$(BIN)/python .ci/foreign.py

site: .venv/.ready
	$(BIN)/python -m pip install --quiet -r docs/requirements.txt
	$(BIN)/python -m mkdocs build --strict

.venv/.ready: pyproject.toml setup.py
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet $(TORCH)
	$(BIN)/python -m pip install --quiet --editable ".[dev]" $(TORCH)
	touch $@
