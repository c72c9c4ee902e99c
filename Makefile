# Each target sets up what it needs in VENV. `make test PYTHON=python3.13` chooses the Python.
PYTHON ?= python3
VENV ?= .venv
TESTS ?= tests
UMOEA_DATA ?= $(realpath ../shared)
BIN := $(VENV)/bin
IDENTIFY := -c 'import sys; print(sys.base_prefix, sys.version)'

.PHONY: demo test lint docs gauntlet gpu newest-jax always

demo: $(VENV)/base
	$(BIN)/umoea solve cec2010/C06 --dim 10 --seeds 100

test: $(VENV)/test
	$(BIN)/pytest -n auto --dist worksteal $(TESTS)

lint: $(VENV)/test .stubs/numpy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# mypy takes over an hour on NumPy 2.6's annotations, and a minute on 2.5's. The code still runs on the newest.
.stubs/numpy: | $(VENV)/pyvenv.cfg
	$(BIN)/pip install --quiet --no-compile --target .stubs 'numpy<2.6'

# A warning, such as a broken link, fails it.
docs: $(VENV)/docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning --conf-dir docs . site
	@echo "Open site/index.html"

gauntlet: $(VENV)/test
	PYTHONPATH=benchmarks UMOEA_DATA="$(UMOEA_DATA)" $(BIN)/python -m gauntlet $(GAUNTLET)

# A Python that sees a GPU is used as it is. Counting needs a JAX of its own, as CUDA's plugin lags behind.
gpu:
	@if $(PYTHON) -c 'import jax; jax.devices("gpu")' 2>/dev/null; then \
		PYTHONPATH=.:benchmarks $(PYTHON) -m gpu measure; \
	else \
		$(MAKE) --no-print-directory .venv-count/count VENV=.venv-count && \
		PYTHONPATH=benchmarks .venv-count/bin/python -m gpu count; \
	fi

$(VENV)/count: $(VENV)/pyvenv.cfg pyproject.toml
	$(BIN)/pip install --quiet --no-compile --editable '.[count]'
	touch $@

newest-jax: $(VENV)/test
	$(BIN)/pip install --quiet --upgrade jax jaxlib

$(VENV)/base: $(VENV)/pyvenv.cfg pyproject.toml
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

$(VENV)/docs: $(VENV)/pyvenv.cfg pyproject.toml
	$(BIN)/pip install --quiet --no-compile --editable '.[docs]'
	touch $@ $(VENV)/base

$(VENV)/test: $(VENV)/pyvenv.cfg pyproject.toml
	$(BIN)/pip install --quiet --no-compile --editable '.[test]' $(if $(JAX),'$(JAX)')
	touch $@ $(VENV)/base

# An environment that another Python made is made again, and so is one whose pip does not run.
$(VENV)/pyvenv.cfg: always
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: pass PYTHON=...")'
	@if [ "$$($(PYTHON) $(IDENTIFY))" != "$$($(BIN)/python $(IDENTIFY) 2>/dev/null)" ] \
		|| ! $(BIN)/pip --version >/dev/null 2>&1; then \
		echo "Making $(VENV) with $(PYTHON)"; \
		$(PYTHON) -m venv $$([ -f $@ ] && echo --clear) $(VENV); \
	fi
