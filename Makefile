PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal
# The GPU's targets install nothing. They take PYTHON if it has JAX, and otherwise the one in .venv.
GPU_PYTHON = $(or $(shell $(PYTHON) -c "import jax" 2>/dev/null && echo $(PYTHON)),$(wildcard $(BIN)/python),$(NO_JAX))
# A command, since $(error) would stop a dry run too.
NO_JAX = sh -c 'echo "$(PYTHON) has no jax. Set PYTHON to one that has jax, optax, flax, numpy and pytest." >&2; exit 1'
# The install compiles nothing, so let Python keep what it compiles on import.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo fine-tune test test-slow test-optimised test-gpu notebooks docs test-install test-oldest bench bench-try bench-pretrained bench-large bench-fits bench-convex bench-speed bench-streams bench-control bench-forever bench-regret bench-guarantee bench-reliability bench-gpu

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

test: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(PYTEST) --opt-level 0 -m "not (slow or long or optimised or gpu)"

test-slow: .venv/dev.installed
	$(PYTEST) --opt-level 0 -m slow
	$(PYTEST) --opt-level 1 -m "long and not optimised"

test-optimised: .venv/dev.installed
	$(PYTEST) -m optimised

# Only the files named can be imported with so few packages. JAX would take most of the GPU's memory.
test-gpu:
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(GPU_PYTHON) -m pytest -m gpu $(ARGS) tests/test_oracle.py \
		tests/contract/test_numbers.py tests/contract/test_hardware.py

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

bench-fits: .venv/bench.installed
	$(BIN)/python -m benchmarks.fits $(ARGS)

bench-convex: .venv/bench.installed
	$(BIN)/python -m benchmarks.convex

bench-speed: .venv/bench.installed
	$(BIN)/python -m benchmarks.speed $(ARGS)

bench-gpu:
	$(GPU_PYTHON) -m benchmarks.gpu $(ARGS)

bench-streams: .venv/bench.installed
	$(BIN)/python -m benchmarks.streams

bench-control: .venv/bench.installed
	$(BIN)/python -m benchmarks.control $(ARGS)

bench-regret: .venv/bench.installed
	$(BIN)/python -m benchmarks.regret $(ARGS)

bench-guarantee: .venv/bench.installed
	$(BIN)/python -m benchmarks.guarantee.harm $(ARGS)
	$(BIN)/python -m benchmarks.guarantee.rescue

bench-reliability: .venv/bench.installed
	$(BIN)/python -m benchmarks.hostile
	$(BIN)/python -m benchmarks.long_run

bench-forever: .venv/bench.installed
	$(BIN)/python -m benchmarks.forever
