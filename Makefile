PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
UV := $(BIN)/python -m uv pip install --quiet --system-certs
WHEELS := --only-binary :all:
PYTEST := $(BIN)/pytest --numprocesses 2 --dist loadgroup --no-loadscope-reorder

# Python then keeps bytecode for what it imports, without which imports take several times as long.
unexport PYTHONDONTWRITEBYTECODE

# uv is several times as quick as pip, but does not read pip's choice of index.
# Where a pinned version has no wheel, the newest versions that have one are taken.
define install
	@index=$${PIP_INDEX_URL:-$$($(BIN)/python -m pip config get global.index-url 2>/dev/null)}; \
	[ -z "$$index" ] || export UV_DEFAULT_INDEX="$${UV_DEFAULT_INDEX:-$$index}"; \
	$(UV) $(WHEELS) -c constraints.txt -e '$(1)' \
	|| { echo "Trying again without the pinned versions."; $(UV) $(WHEELS) -e '$(1)'; } \
	|| { echo "Trying again, and building what has no wheel."; $(UV) -e '$(1)'; } \
	|| { echo "Trying again with pip."; $(PIP) --prefer-binary -e '$(1)'; }
	@touch $@
endef

.PHONY: demo test test-slow lint bench

demo: .venv/.product
	@$(BIN)/auction-replay demo

test: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

bench: .venv/.dev
	$(BIN)/python -m tests.benchmarks.first_run
	$(BIN)/python -m tests.benchmarks.speed
	$(BIN)/python -m tests.benchmarks.questions
	$(BIN)/python -m tests.benchmarks.formulas speed
	$(BIN)/python -m tests.benchmarks.reading

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.uv: | $(BIN)/python
	-@$(PIP) $(WHEELS) -c constraints.txt uv
	@touch $@

.venv/.product: pyproject.toml constraints.txt | .venv/.uv
	@echo "Installing into .venv."
	$(call install,.)

.venv/.dev: pyproject.toml constraints.txt | .venv/.uv
	@echo "Installing the tools for development into .venv."
	$(call install,.[dev])
