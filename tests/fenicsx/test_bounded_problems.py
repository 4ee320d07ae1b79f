"""Bounds in the two problem classes."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dx, grad, inner

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, dense, gathered, needs_real
from named_solvers import MUMPS

pytestmark = [needs_real, pytest.mark.filterwarnings("error::RuntimeWarning")]


def assert_is_minimum(system, u, lower, upper=np.inf):
    """By the conditions of Karush, Kuhn and Tucker, which suffice for a convex programme."""
    A, b = system.assembled()
    x, matrix = forms.owned(u), dense(A)
    assert (lower <= x).all() and (x <= upper).all()
    step = (gathered(b) - matrix @ x) / np.abs(matrix).sum(axis=1)
    assert np.abs(np.clip(x + step, lower, upper) - x).max() < 1e-8 * np.abs(x).max()


def floor_under(V, heights):
    """A lower bound on the last component, at the nodes of the underside."""
    lower, last = fem.Function(V), V.mesh.geometry.dim - 1
    points = V.tabulate_dof_coordinates().T
    values = lower.x.array.reshape(-1, last + 1)
    values[:] = -np.inf
    values[:, last] = np.where(points[last] < 1e-9, heights(points), -np.inf)
    return lower


@pytest.mark.parallel
@pytest.mark.parametrize("named", [{}, MUMPS, {"ksp_type": "cg", "pc_type": "gamg"}])
def test_an_obstacle_in_one_dimension_has_its_exact_solution(named):
    V = forms.space(mesh.create_unit_interval(WORLD, 200))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = fem.locate_dofs_geometrical(V, lambda x: np.abs(x[0] - 0.5) > 0.499)
    bcs = [fem.dirichletbc(fem.Function(V), ends)]
    options = {"petsc_options": named | {"ksp_rtol": 1e-9}, "bounds": (-1, None)}
    problem = aj.LinearProblem(inner(grad(u), grad(v)) * dx, -32 * v * dx, bcs, **options)
    exact = fem.Function(V)
    exact.interpolate(lambda x: 16 * np.maximum(np.abs(x[0] - 0.5) - 0.25, 0) ** 2 - 1)
    assert np.abs(forms.owned(problem.solve()) - forms.owned(exact)).max() < 1e-7
    assert problem.report.active_bounds == 101


@pytest.mark.parallel
@pytest.mark.parametrize("metric", ["auto", "multilevel"])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_free_body_rests_on_its_floor(degree, metric):
    V = forms.space(forms.square(24 // degree), degree, vector=True)
    weight = -0.01 * ufl.TestFunction(V)[1] * dx
    system = forms.elasticity(V, boundary=None)._replace(L=weight)
    lower = floor_under(V, lambda x: 0.01 * np.cos(4 * np.pi * x[0]) - 0.5)
    problem = aj.LinearProblem(*system, bounds=(lower, None), solver_options={"metric": metric})
    assert_is_minimum(system, problem.solve(), forms.owned(lower))
    reactions = gathered(problem.A * problem._unknowns - problem.b)
    assert reactions.sum() == pytest.approx(0.01, rel=1e-6)


def test_damage_never_heals():
    V = forms.space(domain := forms.square(16))
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    load, last = forms.constant(domain, 0.0), fem.Function(V)
    drive = 1 + load * ufl.exp(-50 * (x[1] - 0.5) ** 2)
    a = (drive * u * v + 0.02 * inner(grad(u), grad(v))) * dx
    system = forms.Forms(a, (drive - 2) * v * dx, [forms.clamp(V, 0.0)])
    problem = aj.LinearProblem(*system, bounds=(last, 1), solver_options={"metric": "diagonal"})
    for load.value in (5, 30, 2, 30):
        damage = problem.solve()
        assert_is_minimum(system, damage, forms.owned(last), 1)
        last.x.array[:] = damage.x.array
    assert forms.owned(last).max() > 0.5


@forms.needs_block_forms
def test_each_block_has_its_own_bounds():
    spaces = [forms.space(domain := forms.square(6), 2), forms.space(domain)]
    a, L = forms.coupled_blocks(map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces))
    u, p = aj.LinearProblem(a, L, bounds=(None, [0.3, None])).solve()
    assert forms.owned(u).max() == 0.3 < forms.owned(p).max()


@pytest.mark.parallel
def test_what_cannot_be_bounded_is_refused_and_never_falls_back():
    V = forms.space(domain := forms.square(6))
    system, edges = forms.poisson(V), forms.curl_curl(forms.cube(2), 1.0)
    wind = system.a + 50 * ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V) * dx
    for given, bounds, cause in [
        (edges, (0, None), "not values at points"),
        (system, (None, 0.5), "Dirichlet value"),
        (system, (fem.Function(forms.space(domain, 2)), None), "space of u"),
        (system, (0, 1, 2), "pair"),
        (system._replace(a=wind), (0, None), "not symmetric"),
    ]:
        problem = aj.LinearProblem(*given, petsc_options={"pc_type": "lu"}, bounds=bounds)
        with pytest.raises(aj.InvalidSystemError, match=cause):
            problem.solve()
        assert not forms.owned(problem.u).any()


@forms.needs_block_forms
@pytest.mark.parallel
@pytest.mark.parametrize("depth", [100, 0.05])
def test_vinewtonrsls_keeps_what_the_space_knows(depth):
    domain = mesh.create_rectangle(WORLD, [[0, 0], [8, 1]], [160, 20])
    V, solutions, counts = forms.space(domain, vector=True), [], []
    lower, upper = floor_under(V, lambda x: 0 * x[0] - depth), fem.Function(V)
    np.maximum(lower.x.array, PETSc.NINFINITY, out=lower.x.array)
    upper.x.array[:] = PETSc.INFINITY
    for kind in (dolfinx.fem.petsc.NonlinearProblem, aj.NonlinearProblem):
        u, ours = fem.Function(V), kind is aj.NonlinearProblem
        a, _, bcs = forms.elasticity(V, boundary=0.0)
        options = {"snes_type": "vinewtonrsls", "snes_rtol": 1e-9, "snes_max_it": 300}
        options |= {"snes_linesearch_type": "basic", "snes_error_if_not_converged": True}
        problem = kind(
            ufl.action(a, u) + 3e-4 * ufl.TestFunction(V)[1] * dx,
            u,
            bcs=bcs,
            petsc_options=options | ({"ksp_type": "cg", "ksp_rtol": 1e-8} if ours else MUMPS),
            petsc_options_prefix=f"reduced{ours}_",
            **{"solver_options": {"metric": "multilevel"}} if ours else {},
        )
        problem.solver.setVariableBounds(lower.x.petsc_vec, upper.x.petsc_vec)
        if ours:
            problem.solver.setMonitor(lambda s, *_: counts.append(s.getKSP().getIterationNumber()))
        problem.solve()
        solutions.append(forms.owned(u))
    assert np.abs(solutions[1] - solutions[0]).max() < 1e-6 * np.abs(solutions[0]).max()
    assert 0 < max(counts) < 40  # without the rotations it takes over a hundred
