PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/installed

# Nothing is compiled at installation, so what is imported must be allowed to stay compiled.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo docs test lint test-databroker1 test-install

demo: $(INSTALLED)
	$(BIN)/bluesky-loggp demo --plot demo.png

# glibc would hand each large array's memory back and fault it in again, which is slow on a virtual machine.
test: export MALLOC_TRIM_THRESHOLD_ = 1000000000
test: export MALLOC_MMAP_THRESHOLD_ = 1000000000
# Many tests wait for their servers, so two cores have room for three workers.
test: $(INSTALLED)
	$(BIN)/pytest -n 3 $(ARGS)

# This runs the examples that `make test` has not yet run as they stand. A fresh build repeats every warning.
docs: $(INSTALLED)
	rm -rf build/docs
	$(BIN)/sphinx-build --fail-on-warning --quiet --jobs 2 docs build/docs
	@echo "The manual is in build/docs/index.html"

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# databroker 1.2.5, which apstools needs, cannot share an environment with 2.x.
test-databroker1: $(INSTALLED) .venv-databroker1/installed
	DATABROKER1_PYTHON=.venv-databroker1/bin/python $(BIN)/pytest tests/runs/test_replay.py -k databroker_1

test-install:
	PYTHON=$(PYTHON) bash .ci/check-install

# uv installs in seconds what takes pip minutes, but does not read pip's settings, such as a facility's mirror.
# The pip that comes with Python 3.11 takes minutes more over Tiled's requirements, and settles for an older Tiled.
install = $(BIN)/uv pip install --quiet --python $(1)/bin/python $(2) \
	|| { echo "uv failed; trying pip"; $(BIN)/pip install --quiet --upgrade pip \
	&& $(BIN)/pip --python $(1)/bin/python install --quiet --no-compile $(2); }

$(BIN)/uv:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet uv

$(INSTALLED): pyproject.toml | $(BIN)/uv
	@echo "Installing into .venv, once"
	@$(call install,.venv,--editable ".[dev]")
	touch $@

# As at a facility: apstools is there first, and then this package is installed, not linked.
.venv-databroker1/installed: pyproject.toml $(shell find bluesky_loggp sim_devices -name '*.py') | $(BIN)/uv
	test -x .venv-databroker1/bin/python || $(PYTHON) -m venv --without-pip .venv-databroker1
	@$(call install,.venv-databroker1,apstools databroker==1.2.5)
	@$(call install,.venv-databroker1,.)
	touch $@
