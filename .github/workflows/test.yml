# Neither job has been run yet: the project was developed without GitHub Actions or Docker.
# `make test` has been run on Debian 12. Nothing has been run in DOLFINx's images.
name: test

on:
  push:
    branches: [main]
  pull_request:
  workflow_dispatch:

permissions:
  contents: read

jobs:
  wheels:
    name: make test
    runs-on: ubuntu-24.04
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.12"
      - run: make test

  official-image:
    name: dolfinx/dolfinx:${{ matrix.tag }}, ${{ matrix.scalars }}
    runs-on: ubuntu-24.04
    container: dolfinx/dolfinx:${{ matrix.tag }}
    timeout-minutes: 60
    continue-on-error: ${{ matrix.tag == 'nightly' }}
    strategy:
      fail-fast: false
      matrix:
        tag: [stable, nightly]
        scalars: [real, complex]
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - run: |
          source dolfinx-${{ matrix.scalars }}-mode
          python3 -m pip install --editable ".[test]"
          make test-installed
