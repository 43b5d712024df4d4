PYTHON ?= $(shell command -v python3.11 || command -v python3)
BIN = .venv/bin

.PHONY: demo test lint types pytest trials deploy

# pip compiles nothing, as most of what it installs is never imported. Python caches what is.
# The pip that comes with Python 3.11 takes half as long again as a recent one.
PIP = $(BIN)/pip install --quiet --no-compile --constraint constraints.txt
INSTALL = $(PYTHON) -m venv .venv && $(PIP) 'pip>=26' && $(PIP) --editable
unexport PYTHONDONTWRITEBYTECODE

demo: .venv/installed
	$(BIN)/fedmix demo

# `make -j test` runs the three side by side.
test: lint types pytest

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

types: .venv/installed-dev
	$(BIN)/mypy

# Three workers on two cores, since the tests of real Flower engines mostly wait.
pytest: .venv/installed-dev
	$(BIN)/pytest --numprocesses 3 --dist worksteal

# The long tests, such as the paper's sixteen groups.
trials: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m trial

deploy: .venv/installed
	$(BIN)/python -m examples.deploy

.venv/installed: pyproject.toml constraints.txt
	$(INSTALL) .
	touch $@

.venv/installed-dev: pyproject.toml constraints.txt
	$(INSTALL) '.[dev]'
	touch .venv/installed $@
