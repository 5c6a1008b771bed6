PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin

# Otherwise every process that a test starts would compile its modules anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-windows test-arm lint

demo: $(VENV)/.installed
	$(BIN)/schurwalk run workflows/demo.yaml

# Each core has a process, so BLAS's own threads would only spin.
test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --dist worksteal

# The tests that concern files, locks, memory and threads, on a Windows Python under Wine. Files are slow there,
# and one test can take five minutes. After fifteen, a test is taken to hang, and its stacks are printed.
test-windows:
	OMP_NUM_THREADS=1 SCHURWALK_SHARE_SECONDS=60 tests/systems/windows.sh -m pytest --numprocesses auto --dist worksteal \
		-o faulthandler_timeout=900 \
		tests/cli tests/formats tests/landscapes tests/outputs tests/rasters tests/stages tests/store tests/workflow \
		tests/runtime/test_memory.py tests/runtime/test_scratch.py

# The kernels on 64-bit ARM under qemu must give the same bytes as on this machine.
test-arm: $(VENV)/.installed
	mkdir -p build
	$(BIN)/python tests/systems/digests.py > build/digests-here.txt
	tests/systems/arm.sh tests/systems/digests.py > build/digests-arm.txt
	diff build/digests-here.txt build/digests-arm.txt

# mypy and import-linter cannot follow the folders' renaming, so they see a copy laid out as it is installed.
lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/lint/schurwalk && mkdir -p build/lint
	cp -R pipeline build/lint/schurwalk && cp -R stages build/lint/schurwalk/stages
	cd build/lint && $(BIN)/mypy --config-file ../../pyproject.toml --package schurwalk
	cd build/lint && $(BIN)/lint-imports ../../pyproject.toml --no-cache --no-logo

$(VENV)/.installed: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[plot]'
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml
	test -x $(BIN)/python || $(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	touch $@ $(VENV)/.test $(VENV)/.installed
