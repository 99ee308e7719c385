PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

.PHONY: demo test lint test-databroker1 test-install

demo: $(INSTALLED)
	$(BIN)/bluesky-loggp demo --plot demo.png

test: $(INSTALLED)
	$(BIN)/pytest -n 2 $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# databroker 1.2.5 cannot share an environment with 2.x.
test-databroker1: $(INSTALLED) .venv-databroker1/installed
	DATABROKER1_PYTHON=.venv-databroker1/bin/python $(BIN)/pytest tests/runs/test_replay.py -k databroker_1

test-install:
	PYTHON=$(PYTHON) bash .ci/check-install

# The pip that comes with Python 3.11 takes minutes over Tiled's requirements, and settles for an older Tiled.
$(INSTALLED): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing into .venv; this takes a few minutes, once"
	$(BIN)/pip install --quiet --upgrade pip
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

.venv-databroker1/installed:
	$(PYTHON) -m venv .venv-databroker1
	.venv-databroker1/bin/pip install --quiet --no-compile databroker==1.2.5 scipy threadpoolctl
	touch $@
