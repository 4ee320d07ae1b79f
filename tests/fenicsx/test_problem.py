"""From DOLFINx's forms to the right Function."""

import pathlib

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, Direct, dense, gathered
from configurations import every_configuration, with_pc


def ours(problem, **keywords):
    return aj.LinearProblem(problem.a, problem.L, bcs=problem.bcs, **keywords)


@pytest.fixture(scope="module", params=["poisson-1", "poisson-2", "elasticity-1", "elasticity-2"])
def solved(request):
    kind, degree = request.param.split("-")
    if kind == "poisson":
        problem = forms.poisson(forms.space(forms.square(), int(degree)))
    else:
        problem = forms.elasticity(forms.space(forms.cube(2), int(degree), vector=True))
    return problem, problem.direct()


@every_configuration
def test_agrees_with_a_direct_solve(solved, options):
    problem, direct = solved
    options = options | {"rtol": 1e-10}
    for route in (ours(problem, solver_options=options), problem.dolfinx_problem(with_pc(options))):
        uh = route.solve()
        assert direct.error(forms.owned(uh)) < 1e-7
        with_ghosts = uh.x.array.copy()
        uh.x.scatter_forward()
        assert np.array_equal(with_ghosts, uh.x.array)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("elastic", [False, True])
def test_manufactured_solution_converges_at_the_elements_order(elastic, degree):
    errors = []
    for cells in (12, 24):
        V = forms.space(domain := forms.square(cells), degree, vector=elastic)
        x = ufl.SpatialCoordinate(domain)
        exact = ufl.sin(2 * x[0]) * ufl.cos(3 * x[1])  # zero on the clamped side
        exact = ufl.as_vector([exact, x[0] * ufl.exp(x[1])]) if elastic else exact
        u, v, normal = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)

        def flux(w):
            return (
                2 * ufl.sym(ufl.grad(w)) + ufl.div(w) * ufl.Identity(2) if elastic else ufl.grad(w)
            )

        a = ufl.inner(flux(u), ufl.grad(v)) * ufl.dx
        L = (
            ufl.inner(-ufl.div(flux(exact)), v) * ufl.dx
            + ufl.inner(ufl.dot(flux(exact), normal), v) * ufl.ds
        )
        uh = aj.LinearProblem(a, L, [forms.clamp(V, 0.0)], solver_options={"rtol": 1e-10}).solve()
        errors.append(forms.integral(ufl.inner(uh - exact, uh - exact), domain) ** 0.5)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(degree + 1, abs=0.2)


@pytest.mark.parametrize("metric", ["auto", "block", "multilevel"])
@pytest.mark.parametrize("boundary", [0.0, 1.0])
def test_error_does_not_depend_on_units(boundary, metric):
    V = forms.space(forms.square())
    errors = []
    for unit in (1e-14, 1e-7, 1.0, 1e12):
        problem = forms.poisson(V, unit, unit, boundary)
        through_ksp = problem.dolfinx_problem(aj.petsc_options(metric=metric, rtol=1e-8))
        for route in (ours(problem, solver_options={"metric": metric}), through_ksp):
            errors.append(problem.direct().error(forms.owned(route.solve())))
    assert max(errors) < min(1e-6, 30 * min(errors) + 1e-12)


@pytest.mark.parametrize("changing", [False, True])
@pytest.mark.parametrize("metric", ["auto", "block", "multilevel"])
def test_time_loop(metric, changing):
    V = forms.space(domain := forms.square())
    u, v, previous = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    step, boundary = forms.constant(domain, 0.01), fem.Function(V)
    a = (ufl.inner(u, v) + step * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    heat = forms.Forms(a, ufl.inner(previous, v) * ufl.dx, [fem.dirichletbc(boundary, left)])
    problem = ours(heat, warm_start=True, solver_options={"metric": metric})
    states = set()
    for number in range(1, 5):
        boundary.x.array[:] = number
        step.value = 0.01 * number if changing else 0.01
        uh = problem.solve(reassemble_matrix=changing)
        states.add(problem.A.stateGet())
        assert heat.direct().error(forms.owned(uh)) < 1e-6
        problem.solve(reassemble_matrix=False)
        assert problem.report.iterations == 0
        previous.x.array[:] = uh.x.array
    assert len(states) == (4 if changing else 1)


@pytest.mark.parametrize("prefixes", [(None, None), ("same_", "same_"), ("one_", "two_")])
def test_two_problems_keep_their_options(prefixes):
    problem = forms.poisson(forms.space(forms.square()))
    first = ours(
        problem,
        petsc_options_prefix=prefixes[0],
        petsc_options={"ksp_accjacobi_metric": "block", "ksp_rtol": 1e-3},
    )
    second = ours(problem, petsc_options_prefix=prefixes[1])
    for _ in range(2):
        first.solve()
        assert problem.direct().error(forms.owned(second.solve())) < 1e-6
        assert first.report.metric == "block" != second.report.metric


def test_matrix_is_kept_until_what_it_depends_on_changes():
    V = forms.space(domain := forms.square(4), vector=True)
    u, v, density = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(forms.space(domain))
    density.x.array[:], stiffness, load = 1, forms.constant(domain, 1.0), fem.Function(V)
    a = (density * ufl.inner(u, v) + stiffness * ufl.inner(ufl.grad(u), ufl.grad(v))) * ufl.dx
    load.x.array[:] = 1
    solid = forms.Forms(a, ufl.inner(load, v) * ufl.dx, [forms.clamp(V)])
    problem = ours(solid)

    def assembles(**keywords):
        before = problem.A.stateGet()
        error = solid.direct().error(forms.owned(problem.solve(**keywords)))
        assert error < 1e-6
        return problem.A.stateGet() != before

    assert assembles() and not assembles() and assembles(reassemble_matrix=True)
    load.x.array[:] = 2
    assert not assembles()
    stiffness.value = 2.0
    assert assembles()
    if WORLD.rank == WORLD.size - 1:
        density.x.array[0] = 50
    assert assembles()
    problem.A.shift(1.0)
    assert assembles()
    solid.bcs.clear()
    assert assembles()
    domain.geometry.x[:, 0] *= 3
    assert assembles() and not assembles()
    modes = np.column_stack([gathered(mode) for mode in problem.A.getNearNullSpace().getVecs()])
    load.interpolate(lambda x: np.array([-x[1], x[0]]))
    assert np.allclose(modes @ (modes.conj().T @ forms.owned(load)), forms.owned(load))
    stiffness.value, state = 3.0, problem.A.stateGet()
    problem.solve(reassemble_matrix=False)
    assert problem.A.stateGet() == state and assembles()


@pytest.mark.skipif(forms.HAS_PREFIX, reason="DOLFINx 0.10 reads no such option")
def test_matrix_takes_its_options():
    poisson = forms.poisson(forms.space(forms.square()))
    problem = ours(poisson, petsc_options={"mat_ignore_zero_entries": True})
    problem.solve()
    assert problem.A.getInfo()["nz_used"] < poisson.assembled()[0].getInfo()["nz_used"]


@pytest.mark.skipif(hasattr(fem.petsc.LinearProblem, "__del__"), reason="DOLFINx destroys it")
def test_matrix_outlives_the_problem():
    problem = ours(poisson := forms.poisson(forms.space(forms.square())))
    problem.solve()
    A = problem.A
    del problem
    assert A.norm() == pytest.approx(poisson.assembled()[0].norm())


def test_public_names():
    assert {"LinearProblem", "attach_space", *aj.__all__} <= set(dir(aj))
    pyproject = (pathlib.Path(__file__).parents[2] / "pyproject.toml").read_text()
    assert f'version = "{aj.__version__}"' in pyproject


def test_errors_are_ours_and_the_problem_recovers():
    V = forms.space(domain := forms.square())
    problem = forms.poisson(V, coefficient := forms.constant(domain, np.nan))
    u = fem.Function(V)
    u.x.array[:] = 7
    solver = ours(problem, u=u, solver_options={"max_it": 3, "metric": "diagonal"})
    with pytest.raises(aj.InvalidSystemError, match="NaN"):
        solver.solve()
    assert np.all(forms.owned(u) == 7)
    coefficient.value = 1.0
    for _ in range(2):
        with pytest.raises(aj.ConvergenceError, match="MAX_IT"):
            solver.solve()
    solver.solver.setTolerances(max_it=10_000)
    assert solver.solve() is u and problem.direct().error(forms.owned(u)) < 1e-6


def test_forgotten_boundary_condition():
    V = forms.space(forms.square())
    a, load = forms.poisson(V).a, ufl.inner(1.0, ufl.TestFunction(V)) * ufl.dx
    with pytest.raises(aj.ConvergenceError, match="boundary condition or a null space"):
        aj.LinearProblem(a, load).solve()


@pytest.mark.parametrize(("domain", "count"), [(forms.square, 3), (forms.cube, 6)])
@pytest.mark.parametrize("degree", [1, 2])
def test_rigid_body_modes_are_the_kernel(degree, domain, count):
    V = forms.space(domain(2), degree, vector=True)
    problem = forms.elasticity(V, boundary=None)
    modes = np.column_stack([gathered(mode) for mode in aj.rigid_body_modes(V).getVecs()])
    direct = problem.direct()
    assert modes.shape[1] == direct.kernel.shape[1] == count
    assert np.allclose(modes @ modes.conj().T, direct.kernel @ direct.kernel.conj().T)
    uh = ours(problem, nullspace=aj.rigid_body_modes(V)).solve()
    assert np.allclose(forms.owned(uh), direct.solution, atol=1e-7)


def test_rigid_body_modes_of_a_scalar_space():
    with pytest.raises(aj.InvalidSystemError, match="constant=True"):
        aj.rigid_body_modes(forms.space(forms.square()))


@forms.needs_block_forms
@pytest.mark.parametrize("kind", ["mpi", "nest"])
@every_configuration
def test_block_and_nest_forms(options, kind):
    domain = forms.square(4)
    spaces = forms.space(domain, 2), forms.space(domain, 1)
    a, L = forms.coupled_blocks(map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces))
    problem = forms.Forms(a, L, [forms.clamp(spaces[1])])
    factorised = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    expected = problem.dolfinx_problem(factorised, kind="mpi").solve()
    settings = with_pc(options | {"rtol": 1e-10})
    for route in (
        ours(problem, kind=kind, petsc_options=settings),
        problem.dolfinx_problem(settings, kind=kind),
    ):
        for field, direct in zip(route.solve(), expected, strict=True):
            assert np.allclose(field.x.array, direct.x.array, atol=1e-7)


@pytest.mark.parametrize("metric", ["auto", "block", "multilevel"])
def test_inside_newtons_method(metric):
    V = forms.space(domain := forms.square())
    u, v, x = fem.Function(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    exact = 1 + x[1]  # which the clamp prescribes and the space holds
    F = ufl.inner(ufl.grad(u - exact), ufl.grad(v)) * ufl.dx
    F += ufl.inner(u * u * u - exact * exact * exact, v) * ufl.dx
    bcs, linear = [forms.clamp(V)], aj.petsc_options(metric=metric, rtol=1e-9)
    if forms.HAS_PREFIX:
        settings = {"petsc_options_prefix": f"newton_{metric}_", "petsc_options": linear}
        problem = dolfinx.fem.petsc.NonlinearProblem(F, u, bcs=bcs, **settings)
        problem.solve()
        ksp = problem.solver.getKSP()
    else:
        from dolfinx.nls.petsc import NewtonSolver

        newton = NewtonSolver(WORLD, dolfinx.fem.petsc.NonlinearProblem(F, u, bcs))
        ksp = newton.krylov_solver
        ksp.setOptionsPrefix(f"newton_{metric}_")
        for name, value in linear.items():
            PETSc.Options(ksp.getOptionsPrefix())[name] = value
        ksp.setFromOptions()
        aj.attach_space(newton.A, V)
        newton.solve(u)
    assert ksp.getPythonContext().report.converged
    assert forms.integral(ufl.inner(u - exact, u - exact), domain) < 1e-14


def test_on_a_communicator_of_one_rank():
    from mpi4py import MPI

    problem = forms.poisson(forms.space(forms.square(4 + WORLD.rank, comm=MPI.COMM_SELF)))
    A, b = problem.assembled()
    assert Direct(dense(A), gathered(b)).error(forms.owned(ours(problem).solve())) < 1e-6
