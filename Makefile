PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal
# The install compiles nothing, so let Python keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo fine-tune test test-slow test-optimised notebooks docs test-install test-oldest bench bench-try bench-pretrained bench-large bench-convex bench-speed bench-streams bench-control bench-forever bench-regret bench-reliability

# One stamp for each extra in pyproject.toml, so that the demo installs only what it needs.
.venv/%.installed: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing the '$*' extra into .venv ..."
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	touch $@

demo: .venv/demo.installed
	$(BIN)/python examples/demo.py

fine-tune: .venv/fine-tune.installed
	$(BIN)/python examples/fine_tune.py

test: .venv/dev.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) --quick-compile -m "not slow and not optimised"

test-slow: .venv/dev.installed
	$(PYTEST) --quick-compile -m slow

test-optimised: .venv/dev.installed
	$(PYTEST) -m optimised

notebooks: .venv/dev.installed
	PATH="$(CURDIR)/$(BIN):$$PATH" jupyter execute $(if $(SAVE),--inplace) notebooks/*.ipynb

docs: .venv/dev.installed
	$(BIN)/mkdocs build --strict

test-install:
	PYTHON=$(PYTHON) bash scripts/test_install.sh

test-oldest:
	PYTHON=$(PYTHON) bash scripts/test_oldest.sh

bench: .venv/bench.installed
	$(BIN)/python -m benchmarks.quality $(ARGS)

bench-try: .venv/bench.installed
	$(BIN)/python -m benchmarks.quality.trial $(or $(ARGS),leashed_adam)

bench-pretrained: .venv/bench.installed
	$(BIN)/python -m benchmarks.quality.trial leashed_cocob leashed_adam leashed_soap Prodigy \
		ScheduleFree+ --tasks $(or $(ARGS),pythia)

bench-large: .venv/bench.installed
	$(BIN)/python -m benchmarks.large $(ARGS)

bench-convex: .venv/bench.installed
	$(BIN)/python -m benchmarks.convex

bench-speed: .venv/bench.installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-streams: .venv/bench.installed
	$(BIN)/python -m benchmarks.streams

bench-control: .venv/bench.installed
	$(BIN)/python -m benchmarks.control $(ARGS)

bench-regret: .venv/bench.installed
	$(BIN)/python -m benchmarks.regret $(ARGS)

bench-reliability: .venv/bench.installed
	$(BIN)/python -m benchmarks.hostile
	$(BIN)/python -m benchmarks.long_run

bench-forever: .venv/bench.installed
	$(BIN)/python -m benchmarks.forever
