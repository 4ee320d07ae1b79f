"""The hierarchy fits flat and cut cells, penalties, tangents and periodic constraints."""

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc
from scipy.sparse.linalg import spsolve
from ufl import grad, inner, sym

import dolfinx_accjacobi as aj
import forms
from algebra import WORLD, dense, dense_operator, gathered, needs_real, sparse, vector
from dolfinx_accjacobi.system.rows import as_dense, rows_of_dense


def hierarchy_of(solver):
    return solver._engine.selection.metric().hierarchy


def steps_in(report):
    """The iterations that reduce the residual by 10⁸."""
    steps = (k for k, norm in report.history if norm < 1e-8 * report.rhs_norm)
    return next(steps, report.iterations)


def solved(problem, u=None, **options):
    A, b = problem.assembled()
    aj.attach_space(A, problem.a.arguments()[0].ufl_function_space(), u)
    solver = aj.Solver(A, metric="multilevel", **options)
    report = solver.solve(b, x := vector(A))
    exact = spsolve(sparse(A).tocsc(), gathered(b))
    assert abs(gathered(x) - exact).max() < 1e-5 * abs(exact).max()
    return solver, steps_in(report)


def solid(V, law=lambda du, dv: inner(sym(du), sym(dv))):
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx, bcs = ufl.dx(metadata={"quadrature_degree": 2}), []
    facets = mesh.locate_entities_boundary(V.mesh, len(u) - 1, lambda x: x[0] < 1e-9)
    for part in map(V.sub, range(len(u))):
        dofs = fem.locate_dofs_topological(part, len(u) - 1, facets)
        bcs.append(fem.dirichletbc(PETSc.ScalarType(0), dofs, part))
    return forms.Forms(law(grad(u), grad(v)) * dx, inner(1.0, v[0] + v[1]) * dx, bcs)


def strip(n=12):
    corners = [np.zeros(2), np.array([8.0, 1])]
    return mesh.create_rectangle(WORLD, corners, [8 * n, n], mesh.CellType.quadrilateral)


def flat_quadratic(n=24):
    domain = forms.square(n)
    problem = forms.poisson(forms.space(domain, 2))
    domain.geometry.x[:, 1] *= 0.003
    return problem


def cut_cells(n=48):
    V = forms.space(forms.square(n, "quadrilateral"), vector=True)
    x = ufl.SpatialCoordinate(V.mesh)
    is_hole = ufl.gt(ufl.real(ufl.cos(27 * x[0] + 3 * x[1]) + ufl.cos(29 * x[1])), 0.4)
    weight = ufl.conditional(is_hole, 1e-7, 1.0)
    return solid(V, lambda du, dv: weight * inner(sym(du), sym(dv)))


def test_flat_hexahedra_are_aggregated_across_their_thickness():
    problem = forms.poisson(forms.space(domain := forms.cube(14, "hexahedron")))
    domain.geometry.x[:, 2] = 1e-3 * np.sinh(3 * domain.geometry.x[:, 2])
    assert solved(problem)[1] < 20


@pytest.mark.parametrize("kernels", ["auto", "petsc"])
@pytest.mark.parametrize(("build", "most"), [(flat_quadratic, 20), (cut_cells, 40)])
def test_blocks_serve_flat_and_cut_cells(build, most, kernels):
    solver, iterations = solved(build(), kernels=kernels)
    assert 0 in hierarchy_of(solver).blocks
    assert iterations < (most if WORLD.size == 1 else 8 * most)  # a rank's boundary cuts blocks


def test_an_ordinary_solid_has_no_blocks_and_its_rigid_motions():
    hierarchy = hierarchy_of(solved(solid(forms.space(strip(), vector=True)))[0])
    assert not hierarchy.blocks and hierarchy.prolongators[0].width == 3


@pytest.mark.parametrize("build", [lambda: flat_quadratic(10), lambda: cut_cells(18)])
def test_blocks_keep_j_symmetric_and_above_a(build):
    solver, _ = solved(problem := build(), precision="double", coarsest_size=20, cycle="v")
    A, metric = problem.assembled()[0], solver._engine.selection.metric()
    assert metric.hierarchy.blocks
    inverse = dense_operator(A, metric.apply)
    assert abs(inverse - inverse.conj().T).max() < 1e-7 * abs(inverse).max()
    root = np.linalg.cholesky(dense(A))
    spectrum = np.linalg.eigvalsh(root.conj().T @ inverse @ root)
    assert spectrum.min() > 0 and spectrum.max() < 1 + 1e-6


@needs_real
def test_blocks_serve_columns():
    solver, _ = solved(problem := flat_quadratic(), kernels="fused")
    A, metric = problem.assembled()[0], solver._engine.selection.metric()
    loads = np.random.default_rng(WORLD.rank).random((9, A.getLocalSize()[0]))
    assert metric.wide is not None and metric.hierarchy.blocks
    solver.solve(as_dense(loads, A), x := as_dense(0 * loads, A))
    whole = [np.hstack(WORLD.allgather(each)).T for each in (loads, rows_of_dense(x))]
    exact = spsolve(sparse(A).tocsc(), whole[0])
    assert abs(whole[1] - exact).max() < 1e-5 * abs(exact).max()


def tangent(w):
    """That of an unstressed body which the displacement w has turned."""
    turn = ufl.Identity(2) + grad(w)
    return solid(w.function_space, lambda du, dv: inner(sym(turn.T * du), sym(turn.T * dv)))


def test_modes_follow_a_body_that_turns():
    w = fem.Function(V := forms.space(strip(), vector=True))
    problem = tangent(w)
    A, b = problem.assembled()
    aj.attach_space(A, V)
    solver, counts, prolongators = aj.Solver(A, metric="multilevel", past_solutions=0), [], []
    for angle in (0, 0.01, 1.5, 1.51):
        slope = np.array([[np.cos(angle) - 1, -np.sin(angle)], [np.sin(angle), np.cos(angle) - 1]])
        w.interpolate(lambda x, slope=slope: slope @ x[:2])
        A.zeroEntries()
        fem.petsc.assemble_matrix(A, fem.form(problem.a), bcs=problem.bcs).assemble()
        counts.append(steps_in(solver.solve(b, vector(A))))
        prolongators.append(hierarchy_of(solver).prolongators[0])
    assert max(counts) <= counts[0] + 4
    assert prolongators[0] is prolongators[1] is not prolongators[2] is prolongators[3]


def test_modes_follow_a_displacement_that_bends():
    w = fem.Function(forms.space(strip(), vector=True))
    _, straight = solved(problem := tangent(w))
    w.interpolate(lambda x: (4 + x[1]) * [np.sin(x[0] / 4), np.cos(x[0] / 4)] - x[:2])
    assert solved(problem, w)[1] <= straight + 6


def test_plastic_flow_becomes_a_mode():
    V = forms.space(strip(), vector=True)
    flow = forms.constant(V.mesh, np.diag([1, -1]) / 2**0.5)

    def law(du, dv):
        return inner(sym(du), sym(dv)) - 0.9999 * inner(du, flow) * inner(flow, dv)

    assert hierarchy_of(solved(solid(V, law))[0]).prolongators[0].width == 4


@pytest.mark.parametrize("degree", [1, 2])
def test_scalar_components_get_rotations(degree):
    domain = strip(12 // degree)
    W = forms.mixed_space(*[forms.space(domain, degree)] * 2)
    solver, iterations = solved(solid(W))
    assert hierarchy_of(solver).prolongators[-1].width == 3
    assert iterations <= solved(solid(forms.space(domain, degree, vector=True)))[1] + 4


def test_two_species_get_no_rotations():
    W = forms.mixed_space(*[forms.space(strip())] * 2)
    assert hierarchy_of(solved(solid(W, inner))[0]).prolongators[-1].width == 1


def test_periodic_constraints_keep_the_coarse_space():
    dolfinx_mpc = pytest.importorskip("dolfinx_mpc")
    V = forms.space(forms.square(32), 2, vector=True)
    a, L, _ = forms.elasticity(V, boundary=None)
    bcs = [fem.dirichletbc(fem.Function(V), fem.locate_dofs_geometrical(V, lambda x: x[1] < 1e-9))]
    mpc = dolfinx_mpc.MultiPointConstraint(V)
    mpc.create_periodic_constraint_geometrical(
        V, lambda x: np.isclose(x[0], 1), lambda x: x - [[1], [0], [0]], bcs
    )
    mpc.finalize()
    b = dolfinx_mpc.assemble_vector(fem.form(L), mpc)
    b.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem.petsc.set_bc(b, bcs)
    uh = fem.Function(mpc.function_space)

    A = dolfinx_mpc.assemble_matrix(fem.form(a), mpc, bcs=bcs)
    aj.attach_space(A, V)
    report = aj.Solver(A, metric="multilevel").solve(b, uh.x.petsc_vec)
    uh.x.scatter_forward()
    mpc.backsubstitution(uh)

    direct = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    exact = forms.owned(dolfinx_mpc.LinearProblem(a, L, mpc, bcs=bcs, petsc_options=direct).solve())
    assert report.iterations < 20 and abs(forms.owned(uh) - exact).max() < 1e-6 * abs(exact).max()
