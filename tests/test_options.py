"""Options are checked in one place, and documented."""

import dataclasses
import doctest

import pytest

import dolfinx_accjacobi as aj
from algebra import laplacian, to_petsc
from configurations import PAPER
from dolfinx_accjacobi import options, solver
from dolfinx_accjacobi.petsc import database
from launch import ROOT

INVALID = {
    "metric": ["multigrid", None, 3],
    "local_solver": ["lu"],
    "sub_options": ["icc"],
    "weight": [0, -1.0, "best", float("inf")],
    "momentum": [True],
    "restart": ["yes", 1],
    "restart_period": [1, 2.5],
    "rtol": [-1e-8, 1, float("nan"), "1e-8"],
    "atol": [-1],
    "max_it": [-1, 1e3, True],
    "check_every": [0],
    "sweeps": [0],
    "callback": [1],
    "strength_threshold": [1, -0.1],
    "smoothing_sweeps": [0],
    "cycle": ["f"],
    "coarsest_size": [0, 1000],
}


@pytest.mark.parametrize(
    ("name", "value"), [(n, v) for n, values in INVALID.items() for v in values]
)
def test_invalid_value_is_named_with_the_valid_ones(name, value):
    for take in (aj.Options, aj.petsc_options):
        with pytest.raises(aj.InvalidSystemError, match=f"{name}=.*It takes"):
            take(**{name: value})


@pytest.mark.parametrize(("wrong", "right"), [("metrik", "metric"), ("ksp_rtol", "rtol")])
def test_misspelt_name_gets_a_suggestion(wrong, right):
    with pytest.raises(ValueError, match=f"Did you mean '{right}'"):
        aj.Solver(to_petsc(laplacian(9)), **{wrong: 1})


def test_keywords_override_options():
    given = aj.Options(metric="block", rtol=1e-3)
    assert aj.Solver(to_petsc(laplacian(9)), given, rtol=1e-5).options == given.replace(rtol=1e-5)


def test_options_survive_the_petsc_database():
    from configurations import new_ksp

    chosen = {"metric": "jacobi", "weight": 0.25, "restart": False, "check_every": 3}
    ksp = new_ksp(to_petsc(laplacian(9)), aj.petsc_options(**chosen, rtol=1e-3, max_it=17))
    assert ksp.getPythonContext().options == aj.Options(**chosen)
    assert ksp.getTolerances()[::3] == (1e-3, 17)


def test_callback_does_not_fit_into_petsc_options():
    with pytest.raises(aj.InvalidSystemError, match="only text"):
        aj.petsc_options(callback=print)


@pytest.mark.parametrize("module", [options, solver, database])
def test_examples_in_docstrings(module):
    failed, attempted = doctest.testmod(module)
    assert attempted and not failed


def test_the_manual_lists_every_option_and_reason():
    interface, errors = (
        (ROOT / "docs" / name).read_text() for name in ("interface.md", "errors.md")
    )
    assert [f.name for f in dataclasses.fields(aj.Options) if f"`{f.name}`" not in interface] == []
    assert [reason for reason in aj.Reason if f"`{reason.name}`" not in errors] == []


def test_the_papers_options_have_one_name():
    assert aj.Options.paper() == aj.Options(**PAPER)
    assert aj.Options.paper(metric="block_norm") == aj.Options(**PAPER | {"metric": "block_norm"})
