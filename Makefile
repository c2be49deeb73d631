# Every target sets up what it needs in .venv. To choose the interpreter: make demo PYTHON=python3.12
VENV ?= .venv
PYTHON ?= $(shell sh scripts/find-python)
WORKERS ?= 2
BIN := $(VENV)/$(if $(filter Windows_NT,$(OS)),Scripts,bin)

# The workers share compiled programs through a cache, and have one BLAS thread each. Most of their
# time is compilation, so LLVM's dearest passes, which gain nothing on small tables, are left out.
QUICK_XLA := --xla_backend_optimization_level=1 --xla_llvm_disable_expensive_passes=true \
	--xla_cpu_parallel_codegen_split_count=1
PYTEST := JAX_COMPILATION_CACHE_DIR="$(CURDIR)/.jax_cache" \
	JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS=0.05 XLA_FLAGS="$(QUICK_XLA) $$XLA_FLAGS" \
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MPLBACKEND=Agg \
	$(BIN)/python -m pytest -n $(WORKERS) --dist loadfile

.PHONY: demo test test-all lint clean

demo: $(VENV)/.installed
	$(BIN)/jaxclust fit --example golub --out demo

test: $(VENV)/.installed-dev
	$(PYTEST) -m "not slow" $(TESTS)

test-all: $(VENV)/.installed-dev
	$(PYTEST) $(TESTS)

lint: $(VENV)/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

clean:
	rm -rf .jax_cache build demo dist

$(BIN)/pip:
	@python="$(PYTHON)" && test -n "$$python" && set -x && "$$python" -m venv $(VENV)

$(VENV)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.installed-dev: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[dev]"
	@touch $@ $(VENV)/.installed
