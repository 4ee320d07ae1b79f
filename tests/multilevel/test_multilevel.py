"""The multilevel metric."""

import re

import dolfinx
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from scipy.sparse.linalg import spsolve

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, gathered, laplacian, sparse, to_petsc, vector
from configurations import new_ksp, preconditioned_cg, viewed


def solve(problem, **options):
    solver = aj.LinearProblem(problem.a, problem.L, problem.bcs, solver_options=options)
    solver.solve()
    return solver


def anisotropic():
    problem = forms.poisson(V := forms.space(forms.square(96)))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    a = (ufl.inner(u.dx(0), v.dx(0)) + 1e-4 * ufl.inner(u.dx(1), v.dx(1))) * ufl.dx
    return problem._replace(a=a)


def jumping():
    domain = forms.square(96)
    return forms.poisson(forms.space(domain), forms.inclusion(domain, 1e5))


SUITED = {
    "poisson": lambda: forms.poisson(forms.space(forms.square(96))),
    "poisson-3d": lambda: forms.poisson(forms.space(forms.cube(20))),
    "quadratic": lambda: forms.poisson(forms.space(forms.square(48), 2)),
    "neumann": lambda: forms.poisson(forms.space(forms.square(96)), boundary=None),
    "elasticity": lambda: forms.elasticity(forms.space(forms.square(64), vector=True)),
    "floating": lambda: forms.elasticity(forms.space(forms.cube(10), vector=True), boundary=None),
    "anisotropic": anisotropic,
    "jumping": jumping,
}


@pytest.mark.parametrize("name", SUITED)
def test_multilevel_needs_few_iterations(name):
    most = {"elasticity": 16, "floating": 18}.get(name, 12)
    assert solve(SUITED[name](), metric="multilevel").report.iterations <= most


def stiff_penalty(degree=1):
    domain = mesh.create_unit_square(WORLD, 24, 24, ghost_mode=mesh.GhostMode.shared_facet)
    V, x = forms.space(domain, degree, "DG"), ufl.SpatialCoordinate(domain)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    penalty = ufl.inner(ufl.jump(u), ufl.jump(v)) * ufl.dS + ufl.inner(u, v) * ufl.ds
    a = ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx + 1e8 * penalty
    return forms.Forms(a, ufl.inner(1, v) * ufl.dx + 1e8 * ufl.inner(x[1], v) * ufl.ds, [])


WITH_VERTICES = {
    "stiff-penalty": stiff_penalty,
    "quadratic-penalty": lambda: stiff_penalty(2),
    "cubic": lambda: forms.poisson(forms.space(forms.square(24), 3)),
    "floating": lambda: forms.poisson(forms.space(forms.square(24), 2), boundary=None),
    "mixed": lambda: forms.mixed(forms.square(24), 3),
    "elasticity": lambda: forms.elasticity(forms.space(forms.square(24), 2, vector=True)),
}


@pytest.mark.parametrize("name", WITH_VERTICES)
def test_the_first_order_level_saves_iterations(name):
    problem = WITH_VERTICES[name]()
    (A, b), V = problem.assembled(), problem.a.arguments()[0].ufl_function_space()
    solver = aj.Solver(A, metric="multilevel", max_it=60, error_if_not_converged=False)
    if V.dofmap.index_map_bs > 1:
        A.setNearNullSpace(aj.rigid_body_modes(V))
    bare = solver.solve(b, vector(A))
    aj.attach_space(A, V)
    report = solver.solve(b, vector(A))
    most = 20 if name == "quadratic-penalty" else 15  # which aggregates quadratic elements
    assert report.converged and report.iterations < most
    if name == "stiff-penalty" and WORLD.size == 1:  # where the aggregates are the vertices
        assert bare.iterations < most
    else:
        assert report.iterations < bare.iterations


def error_against_direct(solver):
    found = gathered(solver.x) if forms.HAS_PREFIX else forms.owned(solver.u)
    exact = spsolve(sparse(solver.A).tocsc(), gathered(solver.b))
    return abs(found - exact).max() / abs(exact).max()


@pytest.mark.parametrize(
    ("domain", "sides", "family", "degree"),
    [
        (forms.square, (12, 48), "N1curl", 1),
        (forms.square, (8, 32), "RT", 2),
        (forms.cube, (4, 10), "N1curl", 1),
        (forms.cube, (4, 8), "N2curl", 1),
    ],
)
@pytest.mark.parametrize("mass", [1, 1e-4])
def test_auxiliary_spaces_keep_the_iterations_flat(domain, sides, family, degree, mass):
    counts = []
    for side in sides:
        V = forms.space(domain(side), degree, family)
        u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
        derivative, weight = ufl.div if family == "RT" else ufl.curl, forms.constant(V.mesh, mass)
        a = (ufl.inner(derivative(u), derivative(v)) + weight * ufl.inner(u, v)) * ufl.dx
        L = (ufl.inner(derivative(x * x[0]), derivative(v)) + weight * ufl.inner(x, v)) * ufl.dx
        dim = V.mesh.topology.dim - 1
        facets = mesh.locate_entities_boundary(V.mesh, dim, lambda x: x[0] < 1e-9)
        bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_topological(V, dim, facets))]
        solver = solve(forms.Forms(a, L, bcs), metric="multilevel")
        assert error_against_direct(solver) < 1e-5
        history, start = solver.report.history, solver.report.rhs_norm
        counts.append(next(k for k, norm in history if norm < 1e-8 * start))
    assert counts[1] <= min(counts[0] + 6, 26)


@pytest.mark.parametrize("momentum", ["conjugate", "nesterov"])
def test_curl_curl_without_a_mass_term(momentum):
    """The field is a curl that the space holds, so the flux is exact."""
    V = forms.space(forms.cube(8), 1, "N1curl")
    u, v, flux = ufl.TrialFunction(V), ufl.TestFunction(V), forms.constant(V.mesh, [1.0, 2, 3])
    a, L = (ufl.inner(f, ufl.curl(v)) * ufl.dx for f in (ufl.curl(u), flux))
    solver = solve(forms.Forms(a, L, []), metric="multilevel", momentum=momentum)
    error = ufl.curl(solver.u) - flux
    assert forms.integral(ufl.inner(error, error), V.mesh) < 1e-12
    assert solver.report.iterations < (50 if momentum == "conjugate" else 200)


@forms.needs_block_forms
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_global_unknowns_cost_few_iterations_and_little_fill(kind):
    """An unknown mean strain along x."""
    import basix.ufl

    if dolfinx.__version__.startswith("0.10"):
        pytest.skip("needs DOLFINx 0.11")
    solid = forms.elasticity(V := forms.space(forms.cube(10), vector=True))
    R = fem.functionspace(V.mesh, basix.ufl.real_element("tetrahedron", ()))
    (v, u), c, d, dx = (
        solid.a.arguments(),
        ufl.TrialFunction(R),
        ufl.TestFunction(R),
        ufl.dx(V.mesh),
    )
    a = [[solid.a, c * v[0].dx(0) * dx], [u[0].dx(0) * d * dx, 3 * c * d * dx]]
    solver = aj.LinearProblem(
        a, [solid.L, d * dx], solid.bcs, kind=kind, solver_options={"metric": "multilevel"}
    )
    solver.solve()
    levels = solver.solver.context._engine.selection.metric().hierarchy.levels
    assert solver.report.iterations < 25 and error_against_direct(solver) < 1e-6
    assert sum(level.entries for level in levels[2:]) < 0.3 * levels[0].entries


@pytest.mark.parametrize("tie", [1e3, 1e6])
@pytest.mark.parallel
def test_stiff_ties_between_ranks_cost_few_iterations(tie):
    """Two sheets are tied node by node, and the partition runs between them."""
    sheet = laplacian(40, 40)
    matrix = sp.block_diag([sheet, sheet]) + tie * sp.kron([[1, -1], [-1, 1]], sp.eye(1600))
    A = to_petsc(matrix)
    solver = aj.Solver(A, metric="multilevel", norm="unpreconditioned", rtol=1e-6)
    report = solver.solve(vector(A, 1.0), x := vector(A))
    assert report.iterations < 25
    assert np.allclose(gathered(x), spsolve(matrix.tocsc(), np.ones(3200)), rtol=1e-4)


def test_stiff_inclusions_cost_few_iterations():
    """Nine of them, which float in a material a million times as soft."""
    problem = forms.elasticity(V := forms.space(forms.square(64), vector=True))
    stiffness = fem.Function(forms.space(V.mesh, 0, "DG"))
    stiffness.interpolate(lambda x: np.where(np.hypot(*(3 * x[:2] % 1 - 0.5)) < 0.3, 1e6, 1.0))
    strain, test = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    problem = problem._replace(a=stiffness * ufl.inner(strain, test) * ufl.dx)
    report = solve(problem, metric="multilevel").report  # which goes on to the rounding floor
    assert next(k for k, norm in report.history if norm < 1e-10 * report.rhs_norm) < 20


def levels_shown(settings, tmp_path):
    """Those of -ksp_view, as rows, nonzeros and the rest; and the iterations."""
    A = to_petsc(matrix := laplacian(100, 100))
    ksp = new_ksp(A, settings | {"ksp_rtol": 1e-10})
    ksp.solve(vector(A, matrix @ np.cos(np.arange(10_000) / 999)), x := vector(A))
    assert np.allclose(gathered(x), np.cos(np.arange(10_000) / 999), atol=1e-6)
    text = viewed(ksp, tmp_path)
    found = re.findall(r"level \d: rows=(\d+), nonzeros=(\d+), (.*)", text)
    levels = [(int(rows), int(nonzeros), rest) for rows, nonzeros, rest in found]
    assert levels[0][:2] == (10_000, matrix.nnz) and f"levels={len(levels)}," in text
    assert f"operator = {sum(level[1] for level in levels) / matrix.nnz:.3f}" in text
    return levels, ksp.getIterationNumber()


@pytest.mark.parametrize("through", [aj.petsc_options, preconditioned_cg])
def test_parameters_of_the_hierarchy_show_in_the_view(through, tmp_path):
    def shown(**options):
        return levels_shown(through(metric="multilevel", **options), tmp_path)

    usual, _ = shown()
    (light, more), (heavy, fewer) = (
        shown(smoothing_sweeps=sweeps, cycle=cycle) for sweeps, cycle in [(1, "v"), (4, "w")]
    )
    assert {rest for *_, rest in light} == {"sweeps=1, visits=1", "direct"}
    assert {rest for *_, rest in heavy[1:]} == {"sweeps=4, visits=2", "direct"} and fewer < more
    assert usual[-1][0] <= 150 < shown(coarsest_size=999)[0][-1][0] <= 999
    assert shown(coarsest_size=5)[0][-1][0] <= 5
    assert shown(strength_threshold=0.95)[0][2][0] > usual[2][0]
