# `make demo` and `make test` build .venv by themselves. `make test-all` adds two more stacks.

RANKS ?= 1 2 3
export OMP_NUM_THREADS = 1
export OPENBLAS_NUM_THREADS = 1
# With threads, Scotch partitions a mesh differently in every run.
export SCOTCH_PTHREAD_NUMBER = 1
export OMPI_ALLOW_RUN_AS_ROOT = 1
export OMPI_ALLOW_RUN_AS_ROOT_CONFIRM = 1
export OMPI_MCA_rmaps_base_oversubscribe = 1

.PHONY: demo test test-all test-complex test-debian lint benchmark

demo: .venv/ready
	.venv/bin/mpiexec -n 2 .venv/bin/python demos/poisson.py
	.venv/bin/mpiexec -n 2 .venv/bin/python demos/elasticity.py

lint: .venv/ready
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# $(call tests,venv,mpiexec)
define tests
	for n in $(RANKS); do $(2) -n $$n $(1)/bin/python -m pytest -q -m "not launches" || exit; done
	$(1)/bin/python -m pytest -q -m launches
endef

test: lint
	$(call tests,.venv,.venv/bin/mpiexec)

test-all: test-complex test-debian

test-complex: .venv-complex/ready
	$(call tests,.venv-complex,.venv-complex/bin/mpiexec)

test-debian: .venv-debian/ready
	$(call tests,.venv-debian,/usr/bin/mpiexec)

benchmark: .venv/ready
	.venv/bin/python benchmarks/run.py

.venv/ready: EXTRAS = wheels,demos,test,lint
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
