# Each target sets up what it needs in .venv. torch is held at the version that the tests run on.
PYTHON ?= python3
TORCH := torch==2.13.0
BIN := .venv/bin

.PHONY: demo test lint benchmark-tools

demo: .venv/.demo
	$(BIN)/torch-rcs demo

test: .venv/.dev lint
	$(BIN)/pytest -q -n 2 --dist loadgroup

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmark-tools: .venv/.benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml Makefile | $(BIN)/pip
	$(BIN)/pip install --quiet "$(TORCH)" --editable ".[$*]"
	touch $@
