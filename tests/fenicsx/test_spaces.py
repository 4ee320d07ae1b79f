"""What `attach_space` tells a matrix."""

import dolfinx.fem.petsc
import numpy as np
import pytest
import scipy.sparse as sp
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, dense, gathered
from dolfinx_accjacobi.multilevel.prolongator import mesh_interpolation
from dolfinx_accjacobi.runtime.ranks import Ranks
from dolfinx_accjacobi.system.fields import attached_space
from dolfinx_accjacobi.system.matrices import make_operator
from dolfinx_accjacobi.system.nullspace import basis_arrays
from dolfinx_accjacobi.system.numbering import parts_of


def matrix_for(V):
    """With the layout of a form's, which would take long to compile."""
    size = V.dofmap.index_map_bs
    rows = size * V.dofmap.index_map.size_local, None
    return PETSc.Mat().createAIJ((rows, rows), size, nnz=1, comm=WORLD)


def attached(V):
    aj.attach_space(A := matrix_for(V), V)
    return A


def whole(local):
    return np.concatenate(WORLD.allgather(local))


def node_points(V):
    return whole(V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local])


def rigid_motions(points):
    """In 2D, as columns."""
    x, y, one = points[:, 0], points[:, 1], np.ones(len(points))
    return np.column_stack([np.ravel(m, "F") for m in ([one, 0 * x], [0 * x, one], [-y, x])])


def modes_of(A):
    return np.column_stack([gathered(mode) for mode in A.getNearNullSpace().getVecs()])


def same_span(first, second):
    ranks = [np.linalg.matrix_rank(m, 1e-9) for m in (first, second, np.hstack([first, second]))]
    return ranks == [first.shape[1]] * 3


def coarse_spaces(V):
    """Each one's interpolation to the whole space."""
    found = []
    for space in attached_space(attached(V)).coarse_spaces():
        (indptr, columns, weights), keys, _, owned, width, components = space
        total, columns = WORLD.allreduce(owned), parts_of(keys)[1][columns]
        matrix = sp.csr_matrix((weights, columns, indptr), (len(indptr) - 1, total)).toarray()
        assert np.count_nonzero(matrix) == len(weights)
        by_row = (
            matrix.repeat(V.dofmap.index_map_bs, axis=0)[:, :, None]
            * np.eye(width)[components, None]
        )
        found.append(whole(by_row.reshape(len(components), total * width)))
    return found


def interpolated_modes(V):
    """The modes of the mesh's level, back in the whole space."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    A = dolfinx.fem.petsc.assemble_matrix(fem.form(ufl.inner(u, v) * ufl.dx))
    A.assemble()
    aj.attach_space(A, V)
    fine = make_operator(A, Ranks(A), None)
    modes = basis_arrays(A.getNearNullSpace(), fine.count)
    P, table = mesh_interpolation(fine, fine.coupled, fine.space.coarse_spaces(), modes)
    return dense(P.to_petsc()) @ whole(table)


def curved_square(n=3):
    """Second-order triangles with bent edges."""
    side = 2 * n + 1
    x, y = np.divmod(np.arange(side**2), side)
    points = np.column_stack([x + 0.3 * np.sin(y), y + 0.3 * np.cos(x)]) / side
    origins = [2 * (i * side + j) for i in range(n) for j in range(n)]
    corners = [(o, o + step, o + 2 * side + 2) for o in origins for step in (2, 2 * side)]
    cells = np.array([[a, b, c, (b + c) // 2, (a + c) // 2, (a + b) // 2] for a, b, c in corners])
    if hasattr(fem, "functionspace"):
        import basix.ufl

        element = basix.ufl.element("Lagrange", "triangle", 2, shape=(2,))
    else:
        element = ufl.VectorElement("Lagrange", "triangle", 2)
    kept = slice(None if WORLD.rank == 0 else 0)
    given = points[kept], ufl.Mesh(element)
    return mesh.create_mesh(WORLD, cells[kept], *(given[::-1] if forms.HAS_PREFIX else given))


DOMAINS = {
    "triangle": lambda: forms.square(3),
    "quadrilateral": lambda: forms.square(3, "quadrilateral"),
    "tetrahedron": lambda: forms.cube(2),
    "hexahedron": lambda: forms.cube(2, "hexahedron"),
    "curved": curved_square,
}


@pytest.mark.parametrize(
    ("cell", "family", "degree"),
    [
        *[(cell, "Lagrange", 2) for cell in DOMAINS],
        *[(cell, "Lagrange", 3) for cell in ("tetrahedron", "curved")],
        *[(cell, "DG", 1) for cell in ("triangle", "quadrilateral")],
    ],
)
def test_first_order_space(cell, family, degree):
    domain = DOMAINS[cell]()
    V, linear = forms.space(domain, degree, family), forms.space(domain)
    (matrix,) = coarse_spaces(V)
    assert abs(matrix[matrix != 0]).min() > 1e-9 and np.allclose(matrix.sum(axis=1), 1)
    # A column is the hat function of the vertex at which it is 1.
    vertices = node_points(V)[matrix.real.argmax(axis=0)]
    assert len(vertices) == linear.dofmap.index_map.size_global
    if cell != "curved":  # where first-order elements hold no linear function
        assert np.allclose(matrix @ vertices, node_points(V), rtol=0, atol=1e-13)
    coarse, fine = fem.Function(linear), fem.Function(V)
    coarse.interpolate(lambda x: np.sin(5 * x[0] + 3 * x[1] - x[2]))
    fine.interpolate(coarse)
    assert np.allclose(matrix @ np.sin(vertices @ [5, 3, -1]), forms.owned(fine), 0, 1e-13)


@pytest.mark.parametrize("cell", ["triangle", "hexahedron"])
def test_discontinuous_space_gets_the_continuous_one_of_its_degree(cell):
    domain = DOMAINS[cell]()
    V, continuous = forms.space(domain, 2, "DG"), forms.space(domain, 2)
    (matrix,) = coarse_spaces(V)
    assert np.allclose(matrix @ node_points(continuous), node_points(V), rtol=0, atol=1e-13)
    assert np.allclose(
        matrix @ node_points(continuous) ** 2, node_points(V) ** 2, rtol=0, atol=1e-13
    )


def test_first_order_modes_become_the_rigid_body_modes():
    V = forms.space(forms.square(3), 2, vector=True)
    assert same_span(interpolated_modes(V), rigid_motions(node_points(V)))


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron"])
@pytest.mark.parametrize(
    ("family", "degree"), [("N1curl", 1), ("N1curl", 3), ("N2curl", 1), ("RT", 2)]
)
def test_auxiliary_spaces_hold_gradients_and_linear_vectors(cell, family, degree):
    domain, is_simplex = DOMAINS[cell](), cell in ("triangle", "tetrahedron")
    dim = domain.geometry.dim
    if not is_simplex:
        names = {"N1curl": ("RTCE", "NCE"), "N2curl": ("RTCE", "NCE"), "RT": ("RTCF", "NCF")}
        family, degree = names[family][dim - 2], min(degree, 2)
    V, is_div = forms.space(domain, degree, family), family in ("RT", "RTCF", "NCF")

    def interpolated(vectors):
        function = fem.Function(V)
        function.interpolate(lambda x: vectors(x)[::-1] * [[1], [-1]] if is_div else vectors(x))
        return forms.owned(function)

    def is_in_range(matrix, vector):
        return np.allclose(matrix @ np.linalg.lstsq(matrix, vector, rcond=1e-9)[0], vector, 0, 1e-9)

    space = attached_space(attached(V))
    constants, axes = fem.Function(V), []
    for axis in np.eye(dim):
        constants.interpolate(lambda x, axis=axis: np.outer(axis, 1 + 0 * x[0]))
        axes.append(forms.owned(constants))
    assert (
        is_in_range(np.column_stack(axes), constant := whole(space.constant())) and constant.any()
    )
    if is_div and dim == 3:
        assert space.has_soft_modes and space.coarse_spaces is None
        return
    gradients, *components = coarse_spaces(V)
    slope, power = np.array([1.0, 2, 3])[:dim], degree - (family != "N2curl")
    assert is_in_range(
        gradients, interpolated(lambda x: np.outer(slope, (slope @ x[:dim]) ** power))
    )
    assert not is_in_range(gradients, interpolated(lambda x: np.outer(slope, x[0])))
    for axis, matrix in zip(np.eye(dim), components, strict=True):
        assert is_in_range(
            matrix, interpolated(lambda x, axis=axis: np.outer(axis, slope @ x[:dim]))
        )


def test_thin_structures_are_told_by_their_space():
    def is_thin(*spaces):
        V = forms.mixed_space(*spaces) if len(spaces) > 1 else spaces[0]
        return attached_space(attached(V)).has_soft_modes

    for cell in (mesh.CellType.tetrahedron, mesh.CellType.hexahedron):
        wall, slab = (mesh.create_unit_cube(WORLD, 12, 12, layers, cell) for layers in (1, 3))
        assert is_thin(forms.space(wall, 2, vector=True)) and not is_thin(forms.space(wall, 2))
        assert not is_thin(forms.space(slab, vector=True))
    deflection, rotation = (
        forms.space(plane, vector=v) for plane in [forms.square()] for v in (False, True)
    )
    assert (
        is_thin(deflection, rotation)
        and not is_thin(rotation)
        and not is_thin(deflection, deflection)
    )


@pytest.mark.parametrize(
    ("family", "degree", "continuous"), [("Lagrange", 1, True), ("DG", 0, False), ("CR", 1, False)]
)
def test_spaces_with_nothing_under_them(family, degree, continuous):
    A = attached(forms.space(forms.square(3), degree, family))
    space = attached_space(A)
    assert (space.coarse_spaces, space.is_continuous, space.field_count) == (None, continuous, 1)
    assert not A.getNearNullSpace().handle


def test_modes_on_a_curved_mesh_that_moves():
    V = forms.space(domain := curved_square(), 3, vector=True)
    assert same_span(modes_of(A := attached(V)), rigid_motions(node_points(V)))
    domain.geometry.x[:, 0] *= 3
    aj.attach_space(A, V)
    assert same_span(modes_of(A), rigid_motions(node_points(V)))


def test_users_modes_are_kept():
    V = forms.space(forms.square(3), vector=True)
    A = attached(V)
    A.setNearNullSpace(own := PETSc.NullSpace().create(constant=True, comm=WORLD))
    aj.attach_space(A, V)
    assert A.getNearNullSpace().handle == own.handle


def test_mixed_space():
    domain = forms.square(3)
    W = forms.mixed_space(forms.space(domain), forms.space(domain, 2, vector=True))
    space, w = attached_space(A := attached(W)), fem.Function(W)

    def values(pressure, displacement):
        w.sub(0).interpolate(lambda x: pressure + 0 * x[0])
        w.sub(1).interpolate(lambda x: np.array(displacement(x[0], x[1], 0 * x[0])))
        return forms.owned(w)

    assert (space.field_count, space.component_count) == (2, 3)
    assert np.allclose(whole(space.field_of_row), values(0, lambda x, y, o: (o + 1, o + 1)))
    assert np.allclose(whole(space.component_of_row), values(0, lambda x, y, o: (o + 1, o + 2)))
    motions = [lambda x, y, o: (o + 1, o), lambda x, y, o: (o, o + 1), lambda x, y, o: (-y, x)]
    expected = [values(1, lambda x, y, o: (o, o)), *(values(0, motion) for motion in motions)]
    assert same_span(modes_of(A), np.column_stack(expected))
    assert coarse_spaces(W)[0].shape[1] == 3 * 4**2
    assert same_span(interpolated_modes(W), np.column_stack(expected))


@forms.needs_block_forms
@pytest.mark.parametrize("kind", ["mpi", "nest"])
def test_blocks(kind):
    domain = forms.square(4)
    V, Q = forms.space(domain, 2, vector=True), forms.space(domain)
    solid, heat = forms.elasticity(V, boundary=None), forms.poisson(Q)
    a = fem.form([[solid.a, None], [None, heat.a]])
    A = dolfinx.fem.petsc.assemble_matrix(a, kind=kind)
    A.assemble()
    aj.attach_space(A, [V, Q])
    nodes = [space.dofmap.index_map.size_local for space in (V, Q)]
    assert attached_space(A).component_of_row.tolist() == [0, 1] * nodes[0] + [2] * nodes[1]
    modes = modes_of(A)
    assert modes.shape[1] == 4 and np.allclose(dense(A.convert("aij", PETSc.Mat())) @ modes, 0)
    with pytest.raises(aj.InvalidSystemError, match="does not fit"):
        aj.attach_space(A, [Q, V] if kind == "nest" else V)


def test_wrong_space_is_refused():
    V = forms.space(domain := forms.square(3), vector=True)
    A = matrix_for(V)
    wrong = {
        "does not fit": forms.space(domain),
        "sub-space": V.sub(0),
        "not Function": fem.Function(V),
    }
    for message, space in wrong.items():
        with pytest.raises(aj.InvalidSystemError, match=message):
            aj.attach_space(A, space)
    assert attached_space(A) is None


@pytest.mark.parametrize("metric", ["diagonal", "multilevel"])
def test_displacement_beside_a_temperature(metric):
    domain = forms.square(24)
    W = forms.mixed_space(forms.space(domain, vector=True), forms.space(domain))
    (u, T), (v, S) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    a = ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) + ufl.inner(ufl.grad(T), ufl.grad(S))
    a = a * ufl.dx + (ufl.inner(u, v) + ufl.inner(T, S)) * ufl.ds
    problem = forms.Forms(a, ufl.inner(1.0, v[0] + S) * ufl.dx, [])
    A, b = problem.assembled()
    aj.attach_space(A, W)
    aj.Solver(A, metric=metric).solve(b, x := A.createVecRight())
    assert np.allclose(gathered(x), np.linalg.solve(dense(A), gathered(b)), atol=1e-6)


@forms.needs_block_forms
@pytest.mark.parallel
def test_vertices_of_a_tensor_product_geometry():
    import basix
    import basix.ufl

    from dolfinx_accjacobi.fenicsx.nodes import Nodes

    element = basix.create_tp_element(
        basix.ElementFamily.P, basix.CellType.quadrilateral, 2, basix.LagrangeVariant.equispaced
    )
    points, cells = element.points * [3, 2], np.arange(9)[None]
    shape = ufl.Mesh(basix.ufl.blocked_element(basix.ufl.wrap_element(element), (2,)))
    domain = forms.mesh.create_mesh(forms.MPI.COMM_SELF, cells, x=points, e=shape)
    assert sorted(Nodes(domain).points().tolist()) == [[0, 0], [0, 2], [3, 0], [3, 2]]
