"""No wrong answer, in any units and under any penalty. The judge is a refined direct solve."""

import ctypes
import functools
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl import ds, dx, grad, inner

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, gathered, laplacian, to_petsc, vector, waves
from configurations import every_entry

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
every_metric = pytest.mark.parametrize("metric", ["auto", "multilevel", "block"])


def refined(A, b):
    """SuperLU's answer, and the same after refinement in extended precision."""
    indptr, indices, values = A.getValuesCSR()
    rows = sp.csr_matrix((values, indices, indptr), shape=(len(indptr) - 1, A.getSize()[1]))
    matrix, rhs = sp.vstack(WORLD.allgather(rows)).tocsr(), gathered(b)
    scale = sp.diags(abs(matrix.diagonal()) ** -0.5)
    factor = scipy.sparse.linalg.splu((scale @ matrix @ scale).tocsc())
    plain = scale @ factor.solve(scale @ rhs)
    x = plain.astype(np.promote_types(rhs.dtype, np.longdouble))
    for _ in range(4):
        residual = rhs - np.add.reduceat(matrix.data * x[matrix.indices], matrix.indptr[:-1])
        x += scale @ factor.solve(scale @ residual.astype(rhs.dtype))
    return plain, x.astype(rhs.dtype)


def error(x, exact, fields=(slice(None),)):
    return max(abs(x[rows] - exact[rows]).max() / np.ptp(exact[rows].real) for rows in fields)


def solved(problem, **options):
    """The report and the error."""
    ours = aj.LinearProblem(*problem, solver_options=options)
    values = forms.owned(ours.solve())
    return ours.report, error(values, refined(ours.A, ours.b)[1])


class Body:
    """A square whose left side is held by a spring or a penalty. The forms compile once."""

    def __init__(self, degree, is_vector):
        domain = forms.square(20 // degree)
        self.V = V = forms.space(domain, degree, vector=is_vector)
        self.k, self.f = (fem.Function(forms.space(domain, 0, "DG")) for _ in range(2))
        self.held = fem.Function(self.k.function_space)
        self.held.interpolate(lambda x: x[0] < degree / 20)
        self.spring, self.value = (forms.constant(domain, 1.0) for _ in range(2))
        self._points = domain.geometry.x.copy()
        u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        strain = ufl.sym(grad(u)) if is_vector else grad(u)
        one = ufl.as_vector([1.0, 0.5]) if is_vector else 1.0
        tie = self.spring * self.k * self.held
        a = self.k * inner(strain, grad(v)) * dx + tie * inner(u, v) * ds
        L = self.f * inner(one, v) * dx + tie * self.value * inner(one, v) * ds
        self.forms = forms.Forms(a, L, [])
        # PETSc 3.18 hangs if the ranks drop their last Vec of a space at different moments.
        self._kept = self.forms.assembled()

    def draw(self, seed):
        generator = np.random.default_rng(seed)
        stiffness, unit = 10.0 ** generator.integers(-12, 13, size=2)
        jump, spring, offset, height = 10.0 ** generator.integers([-6, -1, 0, -2], [7, 15, 5, 1])
        waves, size = generator.integers(1, 9, size=2), self.V.dofmap.index_map_bs
        points = self.V.mesh.geometry.x
        points[:] = self._points
        pattern = lambda x: np.sin(waves[0] * x[0]) * np.cos(waves[1] * x[1])  # noqa: E731
        self.k.interpolate(lambda x: stiffness * np.where(pattern(x) > 0.3, jump, 1.0))
        self.f.interpolate(lambda x: stiffness * unit * (1 + np.cos(waves[1] * x[0])))
        self.spring.value, self.value.value = spring, offset * unit
        points[:, 1] *= height if size == 1 else max(height, 0.1)
        return [slice(k, None, size) for k in range(size)]


@pytest.fixture(scope="module")
def body():
    return functools.cache(Body)


def next_tag(A):
    """The ranks' counters part if only some of them make a collective call."""
    tag = ctypes.c_int()
    ctypes.CDLL(PETSc.__file__).PetscObjectGetNewTag(ctypes.c_void_p(A.handle), ctypes.byref(tag))
    return tag.value


@pytest.mark.parametrize("metric", ["auto", "multilevel"])
@pytest.mark.parametrize("seed", range(24))
def test_random_problems_are_right_or_warn(body, seed, metric):
    drawn = body(*[(1, False), (2, False), (1, True)][seed % 3])
    components = drawn.draw(seed)
    problem = aj.LinearProblem(*drawn.forms, solver_options={"metric": metric})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        values = forms.owned(problem.solve())
    assert len(set(WORLD.allgather(next_tag(problem.A)))) == 1  # or the next assembly would hang
    plain, exact = refined(problem.A, problem.b)
    ours, direct = (error(x, exact, components) for x in (values, plain))
    if any("estimated error" in str(warning.message) for warning in caught):
        assert ours > 1e-5
    else:
        assert ours < max(1e-5, 100 * direct)


def two_fields(kind, units, coupling, offset):
    """Each field's values come in its unit. Also gives the rows of each."""
    spaces = [forms.space(domain := forms.square(24)), forms.space(domain)]
    W = forms.mixed_space(*spaces)
    trials, tests = map(ufl.TrialFunction, spaces), map(ufl.TestFunction, spaces)
    if kind == "mixed":
        trials, tests = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    factors = [forms.constant(domain, unit) for unit in units]
    (u, p), (v, q) = ([c * w for c, w in zip(factors, ws, strict=True)] for ws in (trials, tests))
    tie, outside = forms.constant(domain, coupling), forms.constant(domain, offset)

    def diffusion(trial, test):
        return (inner(grad(trial), grad(test)) + tie * inner(trial, test)) * dx + inner(
            trial, test
        ) * ds

    a = [[diffusion(u, v), -tie * inner(p, v) * dx], [-tie * inner(u, q) * dx, diffusion(p, q)]]
    x = ufl.SpatialCoordinate(domain)
    L = [inner(x[k], w) * dx + inner(outside, w) * ds for k, w in enumerate((v, q))]
    if kind == "mixed":
        return forms.Forms(a[0][0] + a[0][1] + a[1][0] + a[1][1], L[0] + L[1], [])
    return forms.Forms(a, L, [])


@every_metric
@pytest.mark.parametrize(("coupling", "offset"), [(1.0, 0.0), (1e4, 293.0)])
@pytest.mark.parametrize("kind", ["mixed", pytest.param("nest", marks=forms.needs_block_forms)])
def test_a_fields_unit_changes_neither_the_answer_nor_the_work(kind, coupling, offset, metric):
    def solve(*units):
        keywords = {} if kind == "mixed" else {"kind": kind}
        problem = aj.LinearProblem(
            *two_fields(kind, units, coupling, offset),
            solver_options={"metric": metric},
            **keywords,
        )
        solution = problem.solve()
        parts = [solution.sub(k).collapse() for k in range(2)] if kind == "mixed" else solution
        fields = [unit * forms.owned(part) for unit, part in zip(units, parts, strict=True)]
        return problem.report.iterations, fields

    iterations, expected = solve(1.0, 1.0)
    for units in ((1.0, 1e-12), (1e12, 1.0), (1e-12, 1e12)):
        count, fields = solve(*units)
        assert abs(count - iterations) <= 2
        assert max(map(error, fields, expected)) < 1e-6


@every_entry
@pytest.mark.parametrize("metric", ["auto", "direct", "multilevel", "block"])
def test_units_of_a_bare_matrix(metric, entry):
    units = np.where(np.arange(400) < 200, 1.0, 1e-10)
    matrix = sp.diags(units) @ laplacian(20, 20) @ sp.diags(units)
    A = to_petsc(matrix)
    entry(A, metric=metric).solve(vector(A, matrix @ (waves(400) / units)), x := vector(A))
    assert error(gathered(x) * units, waves(400)) < 1e-5


def test_the_papers_metric_comes_from_the_matrix_as_it_is():
    units = 10.0 ** (np.arange(64) % 3)
    matrix = sp.diags(units) @ laplacian(8, 8) @ sp.diags(units)
    A, expected = to_petsc(matrix), waves(64) / np.ravel(abs(matrix).sum(axis=1))
    options = {"momentum": "none", "precision": "double", "error_if_not_converged": False}
    aj.Solver(A, metric="diagonal", max_it=1, **options).solve(vector(A, waves(64)), x := vector(A))
    assert np.allclose(gathered(x), expected, rtol=1e-12, atol=0)


@every_metric
@pytest.mark.parametrize("start", ["zero", "last", "another solver's"])
def test_a_nudge_of_the_load_is_answered(start, metric):
    matrix = laplacian(20, 20, neumann=True) + 1e-8 * sp.eye(400)
    A, rhs = to_petsc(matrix), matrix @ waves(400)
    (solver := aj.Solver(A, metric=metric)).solve(vector(A, rhs), x := vector(A))
    first = gathered(x)
    x.scale(start != "zero")
    solver = aj.Solver(A, metric=metric) if start == "another solver's" else solver
    solver.solve(vector(A, rhs + 1e-9), x)
    assert error(gathered(x), first + 0.1) < 1e-5


@pytest.mark.parametrize("metric", ["auto", "block", "multilevel"])
def test_a_weakly_held_constant_is_found(metric):
    matrix = laplacian(16, 16, 16, neumann=True) + 1e-8 * sp.eye(4096)
    A, exact = to_petsc(matrix), np.cos(np.pi * (np.arange(4096) + 0.5) / 1024)
    aj.Solver(A, metric=metric).solve(vector(A, matrix @ exact), x := vector(A))
    assert error(gathered(x), exact) < 1e-5


@pytest.mark.parametrize("degree", [1, 2])
def test_a_penalty_costs_what_a_dirichlet_condition_does(degree):
    V = forms.space(domain := forms.square(48 // degree), degree)
    u, v, values = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    values.interpolate(lambda x: x[0])
    sides = fem.locate_dofs_geometrical(V, lambda x: abs(x[0] - 0.5) > 0.4999)
    a, L, _ = forms.poisson(V, boundary=None)
    tie = 1e14 * ufl.FacetNormal(domain)[0] ** 2
    held = forms.Forms(a + tie * inner(u, v) * ds, L + tie * inner(values, v) * ds, [])
    domain.geometry.x[:, 1] *= 0.01
    strong, _ = solved(forms.Forms(a, L, [fem.dirichletbc(values, sides)]), metric="multilevel")
    report, found = solved(held, metric="multilevel")
    assert found < 1e-5 and report.iterations <= np.ceil(1.3 * strong.iterations)


@pytest.mark.parametrize("metric", ["auto", "multilevel"])
def test_a_penalty_on_quadratic_tetrahedra_hides_no_stiff_inclusion(metric):
    """Their vertices have no mass on a facet."""
    V = forms.space(domain := forms.cube(6), 2)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(domain)
    stiffness = fem.Function(forms.space(domain, 0, "DG"))
    stiffness.interpolate(lambda x: np.where(abs(3 * x % 1 - 0.5).max(axis=0) < 0.3, 1e6, 1.0))
    tie = 1e13 * stiffness * ufl.FacetNormal(domain)[0] ** 2
    a = stiffness * inner(grad(u), grad(v)) * dx + tie * inner(u, v) * ds
    _, found = solved(forms.Forms(a, tie * inner(x[0], v) * ds, []), metric=metric)
    assert found < 1e-7


@pytest.mark.parametrize("kernels", ["auto", "petsc"])
@pytest.mark.parametrize("degree", [1, 2])
def test_a_penalty_on_a_slanted_side_costs_few_iterations(degree, kernels):
    V = forms.space(domain := forms.square(40 // degree), degree, vector=True)
    problem, x = forms.elasticity(V, boundary=0.0), domain.geometry.x
    x[:, 1] += 0.4 * x[:, 0]
    u, v, n = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.FacetNormal(domain)
    slides = 1e8 * inner(ufl.dot(u, n), ufl.dot(v, n)) * ds
    report, found = solved(
        problem._replace(a=problem.a + slides), metric="multilevel", kernels=kernels
    )
    assert found < 1e-6 and report.iterations < 35


@every_metric
def test_dense_rows(metric):
    """Five further basis functions span the whole grid."""
    grid, points = laplacian(60, 60), np.arange(3600) / 3600
    wide = np.column_stack([np.sin((k + 1) * np.pi * points) for k in range(5)])
    border = grid @ wide
    matrix = sp.bmat([[grid, border], [border.T, 1.01 * wide.T @ border]])
    A = to_petsc(matrix)
    report = aj.Solver(A, metric=metric).solve(b := vector(A, 1.0), x := vector(A))
    assert error(gathered(x), refined(A, b)[1]) < 1e-6
    assert report.iterations < 60 or metric == "block"


@every_entry
@pytest.mark.parametrize("metric", ["auto", "diagonal", "multilevel"])
def test_a_matrix_that_changes_through_its_storage(metric, entry):
    rows = sp.csr_matrix(laplacian(12, 12), dtype=PETSc.ScalarType)
    arrays = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    A = PETSc.Mat().createAIJWithArrays(144, arrays, comm=PETSc.COMM_SELF)
    x, b = A.createVecs()
    b.array[:], solver = rows @ waves(144), entry(A, metric=metric)
    solver.solve(b, x)
    rows.data *= 4
    solver.solve(b, x)
    assert error(x.array_r, waves(144) / 4) < 1e-6


@pytest.mark.skipif(not hasattr(PETSc.Mat, "createDiagonal"), reason="needs PETSc 3.20")
def test_the_residual_is_never_that_of_a_copy():
    entries = vector(to_petsc(sp.eye(40)), 2.0)
    A = PETSc.Mat().createDiagonal(entries)
    (solver := aj.Solver(A)).solve(b := vector(A, waves(40)), x := vector(A))
    entries.array[:] *= 2
    solver.solve(b, x)
    assert error(gathered(x), waves(40) / 4) < 1e-12


def electrode(contrast, offset):
    V = forms.space(domain := forms.square(24))
    problem = forms.poisson(V, forms.inclusion(domain, contrast))
    problem.bcs[0].g.x.array[:] += offset
    return aj.LinearProblem(*problem, solver_options={"metric": "multilevel"})


@pytest.mark.parametrize("offset", [1e4, 1e5])
def test_a_large_error_warns_once_and_names_its_cause(offset):
    problem = electrode(1e10, offset)
    with pytest.warns(RuntimeWarning, match="estimated error is .* Rounding allows no better"):
        values = forms.owned(problem.solve())
    found = error(values, refined(problem.A, problem.b)[1])
    assert found / 100 < problem.report.estimated_error < 100 * found
    problem.solve()


def test_a_loose_tolerance_is_named_as_the_cause():
    A = to_petsc(laplacian(30, 30))
    with pytest.warns(RuntimeWarning, match="tolerance that was set"):
        aj.Solver(A, metric="diagonal", rtol=0.1).solve(vector(A, 1.0), vector(A))


@pytest.mark.parametrize("metric", ["direct", "multilevel"])
def test_an_exact_answer_to_an_ill_conditioned_system_is_no_cause_for_alarm(metric):
    """A floating electrode, in numbers that rounding leaves alone."""
    conductances = np.where(abs(np.arange(257) - 128) < 32, 2.0**36, 1.0)
    drops = sp.eye(257, 256) - sp.eye(257, 256, -1)
    matrix, exact = drops.T @ sp.diags(conductances) @ drops, np.full(256, 2.0**10)
    exact[:64] += np.sin(np.arange(64))
    A = to_petsc(matrix)
    report = aj.Solver(A, metric=metric).solve(b := vector(A, matrix @ exact), x := vector(A))
    assert report.estimated_error < 100 * max(error(gathered(x), refined(A, b)[1]), 1e-12)


@pytest.mark.parametrize(
    ("reason", "chosen", "names"),
    [("MAX_IT", "max_it", True), ("MAX_IT", "", False)]
    + [("STAGNATED", "rtol", True), ("STAGNATED", "max_it", False)],
)
def test_a_message_blames_only_options_that_were_set(reason, chosen, names):
    message = aj.Report(False, aj.Reason[reason], chosen=(chosen,)).failure()
    assert ("max_it" in message or "rtol" in message) == names


@pytest.mark.parallel
def test_a_soft_zone_tightens_the_tolerance_by_what_was_measured_and_no_more():
    V = forms.space(domain := forms.square(60), 2, vector=True)
    system = forms.elasticity(V, compressibility=1 / 1.5)
    u, v = (ufl.sym(ufl.grad(f))[0, 1] for f in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    zone = ufl.conditional(ufl.lt(ufl.real(ufl.SpatialCoordinate(domain)[0]), 0.25), 3.92, 0)
    system = system._replace(a=system.a - zone * ufl.inner(u, v) * ufl.dx)
    problem = aj.LinearProblem(*system, solver_options={"metric": "multilevel", "rtol": 1e-6})
    factor = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    exact = forms.owned(system.dolfinx_problem(factor).solve())
    assert np.abs(forms.owned(problem.solve()) - exact).max() < 1e-4 * np.abs(exact).max()
    assert problem.report.reason is aj.Reason.CONVERGED_RTOL
