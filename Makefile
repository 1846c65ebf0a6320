PYTHON ?= python3
BIN := .venv/bin
DEMO := outputs/demo
LABELS ?= 1000000
SUBCARRIERS ?= 1
PAPER ?= outputs/paper_$(LABELS)$(if $(filter-out 1,$(SUBCARRIERS)),_on_$(SUBCARRIERS))
PIP := $(BIN)/pip install --no-compile --constraint constraints.txt
# pip would compile every file, on one core. Without bytecode, each command takes twice as long to start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: supported install demo paper check test lint kernels bytecode wheel docs lowest leaderboards gpu

install: .venv/installed

# It says at once what pip would take minutes to find.
supported:
	@test "$$(uname -sm)" != "Darwin x86_64" || { echo "error: torch has no wheel for Intel Macs since 2.2. Use Linux, in a container if need be."; exit 1; }
	@test "$$OS" != Windows_NT || { echo "error: thzjrc does not support Windows itself. Use WSL 2."; exit 1; }

.venv/installed: pyproject.toml constraints.txt | supported
	$(PYTHON) -m venv .venv
	$(PIP) --editable .
	$(BIN)/python -m compileall -qq -j0 -x '/tests?/' .venv/lib || true
	touch $@

# The pip that comes with Python 3.11 takes twice as long to find the packages.
.venv/installed-dev: pyproject.toml constraints.txt | supported
	$(PYTHON) -m venv .venv
	$(PIP) --quiet 'pip>=26'
	$(PIP) --quiet --editable '.[dev]'
	touch $@ .venv/installed

demo: install
	@$(BIN)/python -m thzjrc.cli.demo $(DEMO)

paper: install
	@$(BIN)/python -m thzjrc.cli.paper '$(PAPER)' '$(LABELS)' '$(SUBCARRIERS)'

leaderboards: install
	$(BIN)/python benchmarks/leaderboards.py

# It installs nothing. Without .venv, PYTHON must have the dependencies, and finds thzjrc in this checkout.
gpu:
	@mkdir -p build/gpu/thzjrc-0.dist-info && printf 'Name: thzjrc\nVersion: 0\n' > build/gpu/thzjrc-0.dist-info/METADATA
	@cp -RLp src/thzjrc build/gpu && cp -Rp conf data_gen models build/gpu/thzjrc
	@PYTHONPATH="$$PWD/build/gpu" $(if $(wildcard .venv/installed),$(BIN)/python,$(PYTHON)) benchmarks/gpu.py

check: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pytest --quiet -m quick

test:
	$(MAKE) --no-print-directory --jobs 2 kernels lint bytecode docs
	$(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

# The pipeline on the lowest version of each dependency that pyproject.toml allows. LOWEST_SKIP=torch leaves that one out.
lowest:
	rm -rf build/lowest
	$(PYTHON) -m venv build/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\([^">]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml | grep -v '^$(LOWEST_SKIP)==' > build/lowest/pins.txt
	$(if $(LOWEST_SKIP),grep '^$(LOWEST_SKIP)==' constraints.txt >> build/lowest/pins.txt || true)
	build/lowest/bin/pip install --quiet --no-compile --constraint build/lowest/pins.txt .
	cd build/lowest && PATH="$$PWD/bin:$$PATH" sh ../../benchmarks/pipeline.sh

# These two compile once what every test process would. A test repeats the climb that the first one saves.
kernels: .venv/installed-dev
	rm -rf build/kernels
	OMP_NUM_THREADS=1 $(BIN)/python tests/climb.py build/kernels
	$(BIN)/python -c 'import numpy, thzjrc; thzjrc.design(numpy.ones((81, 1024), complex), eta=1)' 2> /dev/null

bytecode: .venv/installed-dev
	$(BIN)/python -c 'import thzjrc.api.train, thzjrc.api.evaluate, wandb, distributed, hypothesis, mlflow'

# mypy and import-linter cannot follow an editable install's mapped folders, so they read the wheel.
lint: wheel
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	cp pyproject.toml build/site
	cd build/site && ../../$(BIN)/mypy --cache-dir ../../.mypy_cache -p thzjrc
	cd build/site && ../../$(BIN)/lint-imports --no-cache

docs: wheel
	$(BIN)/mkdocs build

wheel: .venv/installed-dev
	rm -rf build/lib build/bdist.* build/site dist/thzjrc-*.whl
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist .
	$(PYTHON) -m zipfile --extract dist/thzjrc-*.whl build/site
