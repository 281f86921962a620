PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
SEED ?= 0

# Packages are installed uncompiled, and the notebooks start many interpreters. Let the first of
# them keep its bytecode.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: figures paper lab docs lint check test browser-test

figures: $(READY) ## every figure, computed afresh at small sizes
	$(BIN)/tthjb reproduce --profile quick --seed $(SEED)

paper: $(READY) ## every figure at the published sizes, from stored results where there are some
	$(BIN)/tthjb reproduce --profile paper

lab: $(READY)
	$(BIN)/jupyter lab notebooks

docs: $(READY) ## the manual as a site; a warning or a broken internal link fails the build
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site
	@echo "Open build/site/index.html"

lint: $(READY) ## style and types
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

check: lint ## and the quick tests
	OMP_NUM_THREADS=1 $(BIN)/pytest --seed $(SEED) -n 2 --dist worksteal -m core

test: lint ## and all tests, nbval, and the stored results against the code
	TTHJB_CHECK_STORED=1 OMP_NUM_THREADS=1 $(BIN)/pytest --seed $(SEED) -n 2 --dist loadscope --no-loadscope-reorder -m 'not browser' --nbval-lax --nbval-current-env tests notebooks
	$(BIN)/tthjb verify --seed $(SEED)

browser-test: $(READY) ## needs chromium on the PATH, or $$CHROMIUM
	$(BIN)/pytest --seed $(SEED) -m browser tests/compendium/test_browser.py

$(READY): pyproject.toml requirements.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --no-compile --constraint requirements.txt --editable '.[notebooks,control,dask,docs,dev]'
	touch $@
