# `make demo` and `make test` create .venv by themselves. `make test-all` runs all other tests.
# With a FEniCSx of your own: `pip install ".[test]"`, then `make test-installed`.

RANKS ?= 1 2 3
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1
# With threads, Scotch partitions a mesh differently in every run.
export SCOTCH_PTHREAD_NUMBER = 1
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1
export PRTE_MCA_rmaps_default_mapping_policy = :oversubscribe

.PHONY: demo test test-all test-slow test-complex test-debian test-64 test-wheel test-installed lint benchmark

demo: .venv/ready
	.venv/bin/mpiexec -n 2 .venv/bin/python demos/poisson.py
	.venv/bin/mpiexec -n 2 .venv/bin/python demos/elasticity.py

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# $(call tests,python,mpiexec)
MARKS = not slow
tests = sh scripts/run_tests.sh "$(1)" "$(2)" "$(MARKS)" $(RANKS)

test: lint
	$(call tests,.venv/bin/python,.venv/bin/mpiexec)

test-all: test-slow test-complex test-debian test-64 test-wheel

test-slow: MARKS = slow
test-slow: .venv/ready
	$(call tests,.venv/bin/python,.venv/bin/mpiexec)

# Its MPICH has only this way to let a waiting rank make room.
test-complex: export MPIR_CVAR_ENABLE_HEAVY_YIELD = 1
test-complex: .venv-complex/ready
	$(call tests,.venv-complex/bin/python,.venv-complex/bin/mpiexec)

test-debian: .venv-debian/ready
	$(call tests,.venv-debian/bin/python,/usr/bin/mpiexec)

# Debian builds no DOLFINx on its PETSc with 64-bit indices, so this takes plain matrices.
test-64: export PETSC_DIR = /usr/lib/petscdir/petsc64-3.18/$(shell cc -dumpmachine)-real
test-64: .venv-debian/ready
	.venv-debian/bin/python -c "from petsc4py import PETSc; assert PETSc.IntType().itemsize == 8"
	/usr/bin/mpiexec -n 2 .venv-debian/bin/python -m pytest -q tests/system/test_indices.py tests/solve/test_columns.py

test-wheel: .venv-wheel/ready
	.venv-wheel/bin/python -m pytest -q tests/demos/test_demos.py -k readmes_example

test-installed:
	$(call tests,$(or $(PYTHON),python3),$(or $(MPIEXEC),mpiexec))

benchmark: .venv/ready
	.venv/bin/python benchmarks/run.py

.venv/ready: KIND = real
.venv-complex/ready: KIND = complex
.venv-wheel/ready: KIND = wheel
.venv/ready .venv-complex/ready .venv-wheel/ready: environment.yml pyproject.toml
	@sh scripts/create_environment.sh $(@D) $(KIND)
	@touch $@

.venv-debian/ready: pyproject.toml
	sh scripts/install_debian_fenicsx.sh
	/usr/bin/python3 -m venv --system-site-packages $(@D)
	$(@D)/bin/pip install --quiet --editable ".[test]"
	touch $@
