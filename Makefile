# Each target sets up what it needs in .venv. torch is held at the version that the tests run on.
PYTHON ?= python3
TORCH := torch==2.13.0
BIN := .venv/bin
# Packages are installed without bytecode, so Python must be free to keep what it compiles.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-lowest newcomer lint notebooks benchmark-tools

demo: .venv/.demo
	$(BIN)/torch-rcs demo

test: .venv/.dev lint
	$(BIN)/pytest -q -n 2 --dist loadgroup

# The README's first steps in a new environment, with the real encoders: 0.6 GB of downloads.
newcomer:
	PYTHON=$(PYTHON) .ci/newcomer "$(TORCH)"

# The suite on the lowest version of every dependency; 6 GB, as older torch comes with CUDA.
# We read only wordllama's files, so it may go without the newer NumPy that it asks for.
test-lowest:
	$(PYTHON) -m venv .venv-lowest
	$(PYTHON) .ci/lowest.py | grep -v wordllama > .venv-lowest/pins.txt
	.venv-lowest/bin/pip install --quiet --requirement .venv-lowest/pins.txt --editable ".[test]"
	.venv-lowest/bin/pip install --quiet --no-deps $$($(PYTHON) .ci/lowest.py | grep wordllama)
	.venv-lowest/bin/pytest -q -n 2 --dist loadgroup -W ignore::DeprecationWarning -W ignore::FutureWarning

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Stores each notebook with what it prints and draws. It takes some minutes.
notebooks: .venv/.dev
	$(BIN)/python .ci/store_notebooks.py notebooks/*.ipynb

benchmark-tools: .venv/.benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.%: pyproject.toml Makefile | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile "$(TORCH)" --editable ".[$*]"
	touch $@
