PYTHON ?= python3
VENV ?= .venv
SUITE ?= trixie
BIN := $(VENV)/bin
LOWEST := $(VENV)/lowest
LIVE_TESTS ?= validation/tests/live_r
RELEASED ?= ../shared/released
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-lowest test-released lint validate validate-current fixtures studies
.PHONY: validate-cases validate-bridge studies-full bench browser-test install-test rpy2
.PHONY: docs examples examples-check

demo: $(VENV)/installed
	$(BIN)/pyrdiag diagnose airquality "Ozone ~ Solar.R + Wind + Temp"

test: $(VENV)/installed-dev
	$(BIN)/pytest -q -n auto

# The tests at the lowest version of each dependency that pyproject.toml allows.
test-lowest: $(LOWEST)/installed
	NUMBA_CACHE_DIR=$(abspath $(LOWEST))/numba $(LOWEST)/bin/pytest -q -n auto -p no:cacheprovider

# Signatures and results against the records of past releases.
test-released: $(VENV)/installed
	$(BIN)/python $(RELEASED)/check.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

validate: validate-cases validate-bridge examples-check

validate-cases: rpy2
	$(BIN)/python -m validation

# The session, the exported code, and wrong answers that must be noticed.
validate-bridge: rpy2
	$(BIN)/pytest -q $(LIVE_TESTS)

# The same on the R of another Debian release, with the newest rpy2. SUITE=sid has the newest R.
# Wrong answers are left out: they are slow, and test our side of the comparison alone.
validate-current:
	bash validation/in_debian_root.sh $(SUITE) make validate \
	  LIVE_TESTS="validation/tests/live_r -k 'not test_corruption and not test_wrong'"

# The site, in build/site. It needs no R, since it shows the output that the pages hold.
# A warning is an error, and so is a link to a page or a heading that does not exist.
docs: $(VENV)/installed-docs
	rm -rf build/site build/doctrees
	$(BIN)/python -m sphinx --quiet --fail-on-warning --doctree-dir build/doctrees docs build/site

# Runs the manual's examples, and writes their output and figures into the pages:
#   make examples PAGES="lm methods/gam"
# Without PAGES it does every page. python -m validation.examples --help says more.
examples: rpy2
	$(BIN)/python -m validation.examples $(PAGES)

# Writes nothing, and fails if an example fails or its page shows other output.
examples-check: rpy2
	$(BIN)/python -m validation.examples --check $(PAGES)

fixtures: rpy2
	$(BIN)/python -m validation --record

studies: rpy2
	$(BIN)/python -m validation.studies --jobs -1

studies-full: rpy2
	$(BIN)/python -m validation.studies --jobs -1 --full

bench: rpy2
	$(PIP) -e '.[bench]'
	$(BIN)/python -m validation.benchmarks

browser-test: $(VENV)/installed-dev
	$(BIN)/pytest -q validation/tests/browser

install-test: rpy2
	bash validation/install_test.sh $(abspath $(BIN))/python

# rpy2 3.6 crashes on older R. Its ABI mode builds without R's development libraries.
rpy2: $(VENV)/installed-dev
	@command -v Rscript >/dev/null || { echo "R is missing; see docs/validation.md." >&2; exit 2; }
	RPY2_CFFI_MODE=ABI $(PIP) "$$(Rscript -e 'cat(if (getRversion() < "4.5") "rpy2==3.5.17" else "rpy2>=3.6")')"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(PIP) -e .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(PIP) -e '.[dev]'
	touch $@ $(VENV)/installed

$(VENV)/installed-docs: pyproject.toml | $(BIN)/python
	$(PIP) -e '.[docs]'
	touch $@ $(VENV)/installed

$(LOWEST)/installed: pyproject.toml | $(VENV)/installed-dev
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct -e '.[dask]'
	$(BIN)/uv pip install --quiet --python $(LOWEST) openpyxl polars pyarrow pytest pytest-xdist
	touch $@
