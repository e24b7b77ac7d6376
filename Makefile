PYTHON ?= python3
VENV ?= .venv
SKTIME_VENV := .venv-sktime
BIN := $(VENV)/bin
KERNELS := $(shell find countmodels/_cext -name '*.pyx' -o -name '*.px[di]')
# The work is spread over processes, so BLAS threads would only compete.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# Tests start new interpreters, which would each compile pandas and SciPy again.
CACHE_BYTECODE := PYTHONDONTWRITEBYTECODE=

.PHONY: example test test-slow test-sktime lint docs refresh-docs bench validate sanitize check-release

example: $(VENV)/.example
	$(BIN)/python examples/flights.py

test: MARKERS := not slow
test-slow: MARKERS := slow
test test-slow: $(VENV)/.built
	$(ONE_THREAD) $(CACHE_BYTECODE) $(BIN)/python -m pytest -n auto --dist worksteal \
		-m "$(MARKERS)" $(PYTEST_OPTIONS)

# sktime holds NumPy and pandas below their latest releases, so it has its own environment.
test-sktime: $(SKTIME_VENV)/.built
	$(ONE_THREAD) $(SKTIME_VENV)/bin/python -m pytest tests/adapters $(PYTEST_OPTIONS)

lint: $(VENV)/.built $(SKTIME_VENV)/.built
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/mypy examples/typed.py
	$(BIN)/lint-imports --no-logo
	PATH="$(abspath $(BIN)):$$PATH" cython-lint $(KERNELS)

docs: $(VENV)/.built
	$(ONE_THREAD) $(BIN)/sphinx-build --quiet --fail-on-warning docs build/docs

refresh-docs: $(VENV)/.built
	$(ONE_THREAD) $(BIN)/python docs/executed.py $(ONLY)

sanitize check-release: $(VENV)/.built
	$(ONE_THREAD) $(BIN)/python scripts/check_builds.py $@ $(PYTHON)

bench: $(VENV)/.built
	$(ONE_THREAD) PYTHONPATH=validation:tests $(BIN)/python benchmarks/run.py $(ONLY)

validate: $(VENV)/.built
	$(ONE_THREAD) $(BIN)/python validation/run.py $(ONLY)

# The example does not wait for the developers' tools.
$(VENV)/.example: EXTRAS := plot
$(VENV)/.built: EXTRAS := dev
$(SKTIME_VENV)/.built: EXTRAS := sktime,test-tools
$(VENV)/.example $(VENV)/.built $(SKTIME_VENV)/.built: pyproject.toml setup.py $(KERNELS) \
		$(shell find countmodels/_cext -name '*.h')
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/python -m pip install --quiet --no-compile --editable ".[$(EXTRAS)]"
	touch $(@D)/.example $@
