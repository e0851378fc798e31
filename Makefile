PYTHON ?= python3
BIN := .venv/bin
HEARTWARD_DATA ?= data
export HEARTWARD_DATA

.PHONY: install demo test lint data schemas dashboards accuracy bench loadtest faults lock

install: .venv/.all

demo: .venv/.all
	$(BIN)/heartward demo $(ARGS)

test: .venv/.dev
	$(BIN)/pytest $(ARGS)

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

data: .venv/.all
	$(BIN)/python -m deploy.fetch_recordings $(HEARTWARD_DATA) $(ARGS)

schemas: .venv/.dev
	$(BIN)/python -m schemas.generate

dashboards: .venv/.dev
	$(BIN)/python -m dashboards.generate

accuracy: .venv/.bench
	$(BIN)/python -m training.accuracy

bench: .venv/.bench
	$(BIN)/python -m loadtest.bench $(ARGS)

loadtest: .venv/.dev
	$(BIN)/python -m loadtest.load $(ARGS)

faults: .venv/.dev
	$(BIN)/python -m loadtest.faults $(ARGS)

# Needs uv. It keeps the pins that still fit; add ARGS=--upgrade for newer ones.
lock:
	uv pip compile --quiet --all-extras --no-annotate --no-header pyproject.toml --output-file constraints.txt $(ARGS)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Heartward needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

# The stamp .venv/.NAME says that the extra NAME is installed.
.venv/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/python -m pip install --quiet --constraint constraints.txt --editable '.[$*]'
	@echo 'Compiling the analysis, once'
	@$(BIN)/python -c 'from heartward.analysis.monitor import warm_up; warm_up()'
	@touch $@
