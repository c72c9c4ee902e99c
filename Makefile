# Each target sets up what it needs in VENV. `make test PYTHON=python3.13` chooses the Python.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
BIN := $(VENV)/bin
IDENTIFY := -c 'import sys; print(sys.base_prefix, sys.version)'

.PHONY: demo test lint newest-jax always

demo: $(VENV)/base
	$(BIN)/umoea solve cec2010/C06 --dim 10 --seeds 100

test: $(VENV)/test
	$(BIN)/pytest -n auto --dist worksteal $(TESTS)

lint: $(VENV)/test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

newest-jax: $(VENV)/test
	$(BIN)/pip install --quiet --upgrade jax jaxlib

$(VENV)/base: $(VENV)/pyvenv.cfg pyproject.toml
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/test: $(VENV)/pyvenv.cfg pyproject.toml
	$(BIN)/pip install --quiet --editable '.[test]'
	touch $@ $(VENV)/base

# An environment that another Python made is made again, and so is one whose pip does not run.
$(VENV)/pyvenv.cfg: always
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: pass PYTHON=...")'
	@if [ "$$($(PYTHON) $(IDENTIFY))" != "$$($(BIN)/python $(IDENTIFY) 2>/dev/null)" ] \
		|| ! $(BIN)/pip --version >/dev/null 2>&1; then \
		echo "Making $(VENV) with $(PYTHON)"; \
		$(PYTHON) -m venv $$([ -f $@ ] && echo --clear) $(VENV); \
	fi
