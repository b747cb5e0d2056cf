PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt

CUDA ?= cuda13

.PHONY: run test test-daemons test-manual test-releases test-mishaps test-gpu compiled lint bench

run: $(VENV)/.product
	$(BIN)/streamer run

bench: $(VENV)/.product
	$(BIN)/streamer bench

# Many tests mostly wait, so there are more workers than a small machine has cores.
test: compiled
	$(BIN)/python -m pytest -n 3 --dist worksteal -m "not manual and not releases and not mishaps" \
		--ignore tests/system/daemon

test-daemons: compiled
	$(BIN)/python -m pytest -n 3 --dist worksteal tests/system/daemon

test-manual: compiled
	$(BIN)/python -m pytest -n 3 --dist worksteal -m manual tests/docs

test-releases: compiled
	$(BIN)/python -m pytest -n 2 --dist worksteal -m releases tests/promises

test-mishaps: compiled
	$(BIN)/python -m pytest -n 2 -m mishaps tests/streamer/processor/mishaps

# Once, or else hundreds of child processes may each do it, as under PYTHONDONTWRITEBYTECODE.
compiled: $(VENV)/.test
	$(BIN)/python -m compileall -q deadlines gpu_stages sensor_sim streamer
	$(BIN)/python -m tests.compile_kernels

test-gpu: $(VENV)/.test $(VENV)/.$(CUDA)
	$(BIN)/streamer doctor --backend cuda
	$(BIN)/python -m pytest -m gpu

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("hsi-streamer needs Python 3.11 or later: try make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e .
	@touch $@

# Any other mark stands for the extra of its name.
$(VENV)/.%: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) -e '.[$*]'
	@touch $@
