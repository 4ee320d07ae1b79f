# `make demo` and `make test` build .venv by themselves. `make test-all` adds two more stacks.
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

.PHONY: demo test test-all test-complex test-debian test-installed lint benchmark

demo: .venv/ready
	.venv/bin/mpiexec -n 2 .venv/bin/python demos/poisson.py
	.venv/bin/mpiexec -n 2 .venv/bin/python demos/elasticity.py

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# $(call tests,python,mpiexec)
tests = sh scripts/run_tests.sh "$(1)" "$(2)" $(RANKS)

test: lint
	$(call tests,.venv/bin/python,.venv/bin/mpiexec)

test-all: test-complex test-debian

test-complex: .venv-complex/ready
	$(call tests,.venv-complex/bin/python,.venv-complex/bin/mpiexec)

test-debian: .venv-debian/ready
	$(call tests,.venv-debian/bin/python,/usr/bin/mpiexec)

test-installed:
	$(call tests,$(or $(PYTHON),python3),$(or $(MPIEXEC),mpiexec))

benchmark: .venv/ready
	.venv/bin/python benchmarks/run.py

.venv/ready: EXTRAS = wheels,test,lint
.venv-complex/ready: EXTRAS = wheels-complex,test
.venv/ready .venv-complex/ready: pyproject.toml
	python=$$(sh scripts/find_python.sh) && "$$python" -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[$(EXTRAS)]"
	touch $@

.venv-debian/ready: pyproject.toml
	sh scripts/install_debian_fenicsx.sh
	/usr/bin/python3 -m venv --system-site-packages $(@D)
	$(@D)/bin/pip install --quiet --editable ".[test]"
	touch $@
