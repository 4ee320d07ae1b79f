"""NonlinearProblem beside DOLFINx's, under the same petsc_options."""

import contextlib
import itertools
import weakref

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_accjacobi as aj
import forms
from algebra import needs_real
from dolfinx_accjacobi.multilevel import hierarchy
from named_solvers import MUMPS, falls_back

pytestmark = [
    needs_real,
    forms.needs_block_forms,
    pytest.mark.filterwarnings("error::RuntimeWarning"),
]
GAMG = {"ksp_type": "gmres", "pc_type": "gamg"}
FULL_STEPS = {"snes_linesearch_type": "basic"}
MULTILEVEL = {"metric": "multilevel"}
_numbers = itertools.count()


def diffusion(cells, power=0.0, cubic=0.0, reaction=0.0, speed=0.0):
    """−∇·(1 + power·u²)∇u + cubic·u³ + reaction·u + speed·∂u/∂x = 5."""
    V = forms.space(domain := forms.square(cells))
    u, v = fem.Function(V), ufl.TestFunction(V)
    power, cubic, reaction, speed = (
        forms.constant(domain, c) for c in (power, cubic, reaction, speed)
    )
    F = (1 + power * u**2) * inner(grad(u), grad(v)) * dx
    F += (cubic * u**3 + reaction * u + speed * u.dx(0) - 5) * v * dx
    return F, u, [forms.clamp(V, 0.0)]


def solid(cells):
    V = forms.space(forms.square(cells), vector=True)
    u = fem.Function(V)
    stretch = ufl.Identity(2) + grad(u)
    volume = ufl.ln(ufl.det(stretch))
    energy = (inner(stretch, stretch) / 2 - volume + volume**2 - 0.1 * u[1]) * dx(degree=2)
    return ufl.derivative(energy, u, ufl.TestFunction(V)), u, [forms.clamp(V, 0.0)]


def both(build, petsc_options, solver_options=None, warns=False):
    """Ours, after it has been compared with DOLFINx's."""
    solved = []
    for kind in (dolfinx.fem.petsc.NonlinearProblem, aj.NonlinearProblem):
        F, u, bcs = build()
        keywords = {"solver_options": solver_options} if solved else {}
        prefix = f"newton{next(_numbers)}_"
        problem = kind(
            F, u, bcs=bcs, petsc_options_prefix=prefix, petsc_options=petsc_options, **keywords
        )
        with falls_back() if solved and warns else contextlib.nullcontext():
            problem.solve()
        assert problem.solver.getConvergedReason() > 0
        solved.append(problem)
    theirs, ours = solved
    assert abs(ours.solver.getIterationNumber() - theirs.solver.getIterationNumber()) <= 1
    assert np.allclose(forms.owned(ours.u), forms.owned(theirs.u), rtol=0, atol=1e-6)
    return ours


@pytest.mark.parametrize("options", [None, MULTILEVEL], ids=["auto", "multilevel"])
@pytest.mark.parametrize(
    "named",
    [
        MUMPS,
        GAMG,
        None,
        GAMG | {"snes_lag_preconditioner": 2},
        MUMPS | {"snes_type": "ksponly"},
    ],
    ids=lambda named: "-".join(map(str, list((named or {}).items())[-1:])),
)
def test_symmetric_jacobians_never_reach_the_named_solver(named, options):
    problem = both(lambda: diffusion(16, cubic=1.0), named, options)
    assert problem.report.converged and problem.report.fallback is None
    assert problem.solver.getKSP().getType() == (named or {}).get("ksp_type", "gmres")


def test_forcing_terms_reach_the_linear_solves():
    def iterations(named):
        F, u, bcs = solid(24)
        problem = aj.NonlinearProblem(F, u, bcs=bcs, petsc_options=named, solver_options=MULTILEVEL)
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
        return problem.solver.getLinearSolveIterations()

    tight = GAMG | FULL_STEPS | {"ksp_rtol": 1e-12}
    assert iterations(tight | {"snes_ksp_ew": None}) < iterations(tight) / 2


@pytest.mark.parametrize("build", [lambda: solid(32), lambda: diffusion(48, power=1.0)])
def test_hierarchy_keeps_its_structure_over_the_steps(build, monkeypatch):
    coarsened, coarsen = [], hierarchy.Hierarchy._coarsen
    monkeypatch.setattr(hierarchy.Hierarchy, "_coarsen", lambda *a: coarsened.append(coarsen(*a)))
    problem = both(build, GAMG, MULTILEVEL)
    assert 0 < len(coarsened) <= problem.solver.getIterationNumber() / 2
    assert problem.report.iterations <= 15  # which takes the rigid body modes


@pytest.mark.parametrize("named", [MUMPS, GAMG, None], ids=["mumps", "gamg", "default"])
def test_slightly_nonsymmetric_jacobian_takes_gmres_over_the_cycle(named):
    problem = both(lambda: diffusion(100, power=1.0), named)
    report = problem.report
    assert (report.metric, report.momentum, report.fallback) == ("multilevel", "gmres", None)
    assert "not symmetric" in report.why and report.iterations < 30
    assert report.relative_residual < (1e-10 if named is MUMPS else 1e-5)


def test_gmres_gives_up_early_on_strong_convection():
    steps = []
    F, u, bcs = diffusion(100, speed=3000.0)
    problem = aj.NonlinearProblem(F, u, bcs=bcs, petsc_options=MUMPS)
    problem.solver.getKSP().setMonitor(lambda _, iteration, __: steps.append(iteration))
    with pytest.warns(RuntimeWarning, match="falls back on .*Our try for such a matrix"):
        problem.solve()
    assert problem.solver.getConvergedReason() > 0 and 0 < max(steps) <= 40


def test_jacobian_that_is_indefinite_for_the_first_steps_only():
    ran = []
    F, u, bcs = diffusion(16, cubic=40.0, reaction=-10.0)
    problem = aj.NonlinearProblem(F, u, bcs=bcs, petsc_options=MUMPS | FULL_STEPS)
    owner = weakref.ref(problem)
    problem.solver.setMonitor(lambda _, step, __: step and ran.append(owner().report.fallback))
    u.x.array[:] = 0.2
    with falls_back() as caught:
        problem.solve()
    assert problem.solver.getConvergedReason() > 0 and len(caught) == 1
    assert ran[0] == "preonly + lu (mumps)" and ran[-1] is None


def test_bounds_shrink_the_system():
    answers = []
    for kind in (dolfinx.fem.petsc.NonlinearProblem, aj.NonlinearProblem):
        F, u, bcs = diffusion(12, cubic=1.0)
        named = MUMPS | {"snes_type": "vinewtonrsls"}
        problem = kind(
            F, u, bcs=bcs, petsc_options_prefix=f"bounded{len(answers)}_", petsc_options=named
        )
        lower, upper = problem.x.duplicate(), problem.x.duplicate()
        lower.set(-1.0)
        upper.set(0.8)
        problem.solver.setVariableBounds(lower, upper)
        answers.append(forms.owned(problem.solve()))
    assert np.allclose(*answers) and answers[1].max() == 0.8 and problem.report.fallback is None


def test_options_stay_out_of_the_database_and_the_problem_is_freed():
    F, u, bcs = diffusion(8, cubic=1.0)
    problem = aj.NonlinearProblem(F, u, bcs=bcs, petsc_options=MUMPS | {"snes_rtol": 1e-3})
    problem.solve()
    assert problem.solver.getTolerances()[0] == 1e-3 and not PETSc.Options().getAll()
    A, reference = problem.solver.getJacobian()[0], weakref.ref(problem)
    del problem
    assert reference() is None and A.getRefCount() == 1


@pytest.mark.parallel
def test_ksp_is_a_new_reference_that_outlives_the_problem():
    F, u, bcs = diffusion(8, cubic=1.0)
    problem = aj.NonlinearProblem(F, u, bcs=bcs, petsc_options=MUMPS)
    problem.solver.getKSP().destroy()
    problem.solve()
    ksp = problem.solver.getKSP()
    del problem
    assert ksp.getConvergedReason() > 0 and ksp.getPC().getType() == "lu"
    ksp.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize(
    "named",
    [
        {"snes_mf": True},
        {"snes_type": "newtontr"} | MUMPS | {"ksp_type": "gmres"},
    ],
    ids=lambda named: next(iter(named)),
)
def test_what_the_snes_does_to_its_ksp_reaches_the_named_solver(named):
    assert both(lambda: diffusion(12, power=1.0), named, warns=len(named) > 1).report.converged


def test_option_that_a_callback_sets_reaches_the_users_database():
    F, u, bcs = diffusion(8, cubic=1.0)
    problem = aj.NonlinearProblem(F, u, bcs=bcs, petsc_options=MUMPS)
    problem.solver.setMonitor(lambda _, step, __: PETSc.Options().setValue("last_step", step))
    problem.solve()
    assert PETSc.Options().getAll() == {"last_step": str(problem.solver.getIterationNumber())}
