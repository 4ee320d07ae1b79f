"""Our assembly gives DOLFINx's own matrix, whichever way it takes."""

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from ufl import dS, ds, dx, grad, inner

import dolfinx_accjacobi as aj
import forms
from dolfinx_accjacobi.fenicsx import assembly
from dolfinx_accjacobi.fenicsx.assembly import reassemble_matrix

pytestmark = pytest.mark.parallel
WORLD = MPI.COMM_WORLD
IS_COMPLEX = np.issubdtype(PETSc.ScalarType, np.complexfloating)
CAN_STAGE = forms.HAS_PREFIX  # an older DOLFINx always takes its own call
OPTION = PETSc.Mat.Option


def is_staged(A):
    """Whether A holds a second copy of its values."""
    stage = A.getAttr(assembly._ATTRIBUTE)
    return stage is not None and stage._copy is not None


def by_dolfinx(a, bcs, A=None):
    A = A or dolfinx.fem.petsc.create_matrix(a)
    A.zeroEntries()
    dolfinx.fem.petsc.assemble_matrix(A, a, bcs=bcs)
    A.assemble()
    return A


def assert_same(A, expected):
    (*pattern, values), (*wanted_pattern, wanted) = A.getValuesCSR(), expected.getValuesCSR()
    size = expected.norm(PETSc.NormType.INFINITY)
    is_same = all(map(np.array_equal, pattern, wanted_pattern))
    assert all(WORLD.allgather(is_same and np.allclose(values, wanted, 0, 1e-14 * size)))


def lopsided(V, facets=False):
    """A form with no symmetry that could hide a transposed block, and a constant in it."""
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    factor = forms.constant(V.mesh, 2 + 1j if IS_COMPLEX else 2)
    a = (factor * (1 + x[0]) * inner(u, v) + inner(u.dx(0), v)) * dx(degree=2)
    if len(u.ufl_shape) == 1:
        a += inner(u[0], v[1]) * dx(degree=2)
    if facets:
        a += inner(u, v) * ds(degree=2) + inner(u("+") - 2 * u("-"), ufl.jump(v)) * dS(degree=2)
    return fem.form(a), factor


def side(V, place=0.0):
    dim = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dim, lambda x: np.isclose(x[0], place))
    return fem.locate_dofs_topological(V, dim, facets)


def held(V, place=0.0):
    return [fem.dirichletbc(fem.Function(V), side(V, place))]


def check_series(V, conditions, facets=False):
    """Assembles once with each list of conditions, and with new values each time."""
    a, factor = lopsided(V, facets)
    A = dolfinx.fem.petsc.create_matrix(a)
    for bcs in conditions:
        factor.value *= 1.5
        reassemble_matrix(A, a, bcs)
        assert_same(A, by_dolfinx(a, bcs))
    return A


def square(n, ghosts, cell="triangle"):
    mode = getattr(mesh.GhostMode, ghosts)
    return mesh.create_unit_square(WORLD, n, n, getattr(mesh.CellType, cell), ghost_mode=mode)


def taylor_hood(domain):
    return forms.mixed_space(forms.space(domain, 2, vector=True), forms.space(domain))


SPACES = {
    "P1 intervals": lambda: forms.space(mesh.create_unit_interval(WORLD, 9)),
    "P1 triangles": lambda: forms.space(square(5, "none")),
    "vector P2 triangles": lambda: forms.space(square(4, "none"), 2, vector=True),
    "Q2 quadrilaterals": lambda: forms.space(square(4, "shared_facet", "quadrilateral"), 2),
    "vector P1 tetrahedra": lambda: forms.space(forms.cube(4), vector=True),
    "vector Q1 hexahedra": lambda: forms.space(forms.cube(3, "hexahedron"), vector=True),
    "Nedelec tetrahedra": lambda: forms.space(forms.cube(2), family="N1curl"),
    "mixed triangles": lambda: taylor_hood(square(4, "none")),
}


@pytest.mark.parametrize("name", SPACES)
def test_cell_integrals_under_changing_conditions(name):
    V = SPACES[name]()
    A = check_series(V, [held(V), held(V), [], held(V, 1.0) + held(V)])
    assert is_staged(A) == CAN_STAGE


@pytest.mark.parametrize(("family", "vector"), [("DG", False), ("DG", True), ("Lagrange", True)])
def test_facet_integrals(family, vector):
    V = forms.space(square(4, "shared_facet"), 1, family, vector)
    assert is_staged(check_series(V, [held(V)] * 3, facets=True)) == CAN_STAGE


@pytest.mark.parametrize("vector", [False, True])
def test_ranks_without_cells_or_rows(vector):
    whole = square(6, "none")
    corner = mesh.locate_entities(whole, 2, lambda x: np.maximum(x[0], x[1]) < 0.2)
    V = forms.space(mesh.create_submesh(whole, 2, corner)[0], vector=vector)
    assert WORLD.size == 1 or 0 in WORLD.allgather(V.dofmap.index_map.size_local)
    assert is_staged(check_series(V, [[], held(V), []])) == CAN_STAGE


@pytest.mark.parametrize("name", SPACES)
def test_only_vectors_on_linear_tetrahedra_stage_a_first_assembly(name):
    A = check_series(SPACES[name](), [[]])
    assert is_staged(A) == (CAN_STAGE and name == "vector P1 tetrahedra")


def test_a_condition_on_one_component():
    V = forms.space(forms.cube(4), vector=True)
    bcs = [fem.dirichletbc(PETSc.ScalarType(0), side(V.sub(1)), V.sub(1))]
    assert is_staged(check_series(V, [bcs] * 2)) == CAN_STAGE


def test_a_condition_that_only_the_owners_know():
    V = forms.space(square(5, "none"))
    dofs = np.arange(V.dofmap.index_map.size_local, dtype=np.int32)
    check_series(V, [[fem.dirichletbc(fem.Function(V), dofs)]] * 3)


@forms.needs_block_forms
def test_blocks_too_large_for_dolfinx_csr():
    check_series(fem.functionspace(forms.square(2), ("Lagrange", 1, (10,))), [[]] * 3)


def test_a_diagonal_outside_the_pattern_on_one_rank():
    V = forms.space(square(5, "none"))
    a = fem.form(inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ds)
    middle = fem.locate_dofs_geometrical(V, lambda x: np.hypot(x[0] - 0.4, x[1] - 0.4) < 1e-9)
    bcs = [fem.dirichletbc(fem.Function(V), middle)]
    A, expected = (dolfinx.fem.petsc.create_matrix(a) for _ in range(2))
    for matrix in (A, expected):
        matrix.setOption(OPTION.NEW_NONZERO_ALLOCATION_ERR, False)
    for conditions in ([], [], bcs, bcs):
        reassemble_matrix(A, a, conditions)
        assert_same(A, by_dolfinx(a, conditions, expected))


def add_a_corner(A):
    A.setOption(OPTION.NEW_NONZERO_ALLOCATION_ERR, False)
    if WORLD.rank == 0:
        A.setValue(0, A.getSize()[1] - 1, 1)
    A.assemble()


def add_the_square(A):
    A.axpy(1, A.matMult(A), PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)


def drop_a_row(A):
    A.setOption(OPTION.KEEP_NONZERO_PATTERN, False)
    A.setOption(OPTION.NEW_NONZERO_ALLOCATION_ERR, False)
    A.zeroRows([0] * (WORLD.rank == 0))


@pytest.mark.parametrize("change", [add_a_corner, add_the_square, drop_a_row])
def test_a_changed_pattern(change):
    V = forms.space(square(4, "none"), vector=True)
    a, _ = lopsided(V)
    A, expected = check_series(V, [[]] * 2), by_dolfinx(a, [])
    maps = A.getLGMap()
    for matrix in (A, expected):
        change(matrix)
        matrix.setLGMap(*maps)  # which a sum may lose
    for _ in range(3):
        reassemble_matrix(A, a)
        assert_same(A, by_dolfinx(a, [], expected))


def test_another_form_with_fewer_entries():
    V = forms.space(square(4, "shared_facet"), 1, "DG")
    (wide, _), (narrow, _) = lopsided(V, facets=True), lopsided(V)
    A, expected = (dolfinx.fem.petsc.create_matrix(wide) for _ in range(2))
    for a in (wide, wide, narrow, wide):
        reassemble_matrix(A, a)
        assert_same(A, by_dolfinx(a, [], expected))


@forms.needs_block_forms
def test_another_type_of_matrix_and_two_spaces():
    V = forms.space(forms.cube(4), vector=True)
    W = forms.space(V.mesh)
    coupling = fem.form(inner(ufl.div(ufl.TrialFunction(V)), ufl.TestFunction(W)) * dx)
    for a, kind in ((lopsided(V)[0], "baij"), (coupling, None)):
        A, expected = (dolfinx.fem.petsc.create_matrix(a, kind) for _ in range(2))
        for _ in range(2):
            reassemble_matrix(A, a, held(V))
        assert_same(A, by_dolfinx(a, held(V), expected))


@pytest.mark.parametrize("pc", ["sor", "pbjacobi", "bjacobi"])
def test_a_users_ksp_sees_new_values(pc):
    """The first two use diagonals that the Mat keeps, and the last the state of its local block."""
    V = forms.space(square(4, "none"), vector=True)
    a, factor = lopsided(V)
    A = check_series(V, [[]] * 2)

    def solver(matrix):
        ksp = PETSc.KSP().create(WORLD)
        ksp.setOperators(matrix)
        ksp.setType("preonly")
        ksp.getPC().setType(pc)
        return ksp

    # The twin has A's history, for PETSc 3.25 keeps stale diagonal blocks after any assembly.
    twin = by_dolfinx(a, [])
    ksp, reference = solver(A), solver(twin)
    b, x, expected = (A.createVecRight() for _ in range(3))
    b.set(1)
    for factor.value in (50, 700):
        reassemble_matrix(A, a)
        ksp.solve(b, x)
        by_dolfinx(a, [], twin)
        reference.solve(b, expected)
        assert (x - expected).norm() <= 1e-12 * expected.norm()


@pytest.mark.parametrize("vector", [False, True])
def test_linear_problem_holds_the_copy_only_while_assembly_repeats(vector):
    V = forms.space(forms.cube(4), vector=vector)
    modulus = forms.constant(V.mesh, 1)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    load = forms.constant(V.mesh, np.ones(u.ufl_shape))
    system = forms.Forms(modulus * inner(grad(u), grad(v)) * dx, inner(load, v) * dx, held(V))
    problem = aj.LinearProblem(system.a, system.L, bcs=system.bcs)
    handle, at_one = problem.A.handle, forms.owned(problem.solve())
    assert not is_staged(problem.A)
    for modulus.value, repeats in [(2, True), (3, True), (3, False), (4, False), (5, True)]:
        solution = forms.owned(problem.solve())
        assert np.allclose(modulus.value * solution, at_one, rtol=1e-6)
        assert_same(problem.A, by_dolfinx(problem.a, system.bcs))
        assert problem.A.handle == handle and is_staged(problem.A) == (repeats and CAN_STAGE)


def cubic_problem(**keywords):
    V = forms.space(forms.square(6))
    u, v, load = fem.Function(V), ufl.TestFunction(V), forms.constant(V.mesh, 5)
    F = (inner(grad(u), grad(v)) + inner(u**3 - load, v)) * dx
    if keywords.pop("has_preconditioner", False):
        keywords["P"] = inner(grad(ufl.TrialFunction(V)), grad(v)) * dx
    bcs = held(V)
    return aj.NonlinearProblem(F, u, bcs=bcs, **keywords), load, bcs


@forms.needs_block_forms
def test_newton_assembles_both_matrices_and_keeps_copies_from_the_second_solve():
    problem, load, bcs = cubic_problem(has_preconditioner=True)
    for load.value, repeats in [(5, False), (9, True)]:
        problem.solve()
        assert problem.solver.getConvergedReason() > 0
        assert is_staged(problem.A) == is_staged(problem.P_mat) == repeats
    problem.solver.computeJacobian(problem.x, problem.A, problem.P_mat)
    assert_same(problem.A, by_dolfinx(problem.J, bcs))
    assert_same(problem.P_mat, by_dolfinx(problem.preconditioner, bcs))


@forms.needs_block_forms
def test_a_users_jacobian_callback_wraps_ours():
    problem, _, bcs = cubic_problem()
    A, P, (ours, arguments, keywords) = problem.solver.getJacobian()

    def shifted(snes, x, J, P):
        ours(snes, x, J, P, *arguments, **keywords)
        J.shift(1e-4)

    problem.solver.setJacobian(shifted, A, P)
    problem.solve()
    problem.solver.computeJacobian(problem.x, A, P)
    expected = by_dolfinx(problem.J, bcs)
    expected.shift(1e-4)
    assert_same(A, expected)
