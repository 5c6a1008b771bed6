PYTHON ?= python3
VENV ?= .venv
BIN = $(abspath $(VENV))/bin

.PHONY: demo test lint

demo: $(VENV)/.installed
	$(BIN)/schurwalk run workflows/demo.yaml

# Each core has a process, so BLAS's own threads would only spin.
test: $(VENV)/.test
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses auto --dist worksteal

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
