# FEniCSx's official build, with hypre, MUMPS and CHOLMOD. `make` creates .venv from this file.
name: dolfinx_accjacobi
channels:
  - conda-forge
  - nodefaults
dependencies:
  - fenics-dolfinx=0.11
  - petsc=*=real*
  - petsc4py
  - slepc4py
  - mpich
  - libblas=*=*openblas # BLIS 2.0 has no kernels for Zen 5, which makes factorisations 5 times slower
  - numba>=0.60,<0.69
  - c-compiler # FFCx compiles forms as a script runs
  - pip
  # For the demos and the tests
  - scipy
  - matplotlib-base
  - meshio=5.3
  - h5py
  - dolfinx_mpc
