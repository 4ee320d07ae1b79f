"""Whole jobs. Each hands its systems to a `Contender`, and returns numbers to compare."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

import dolfinx_accjacobi as aj
from problems import (
    HEXAHEDRON,
    QUADRILATERAL,
    WORLD,
    assembled,
    box,
    clamp,
    elasticity,
    rectangle,
    space_on,
)

STEPS, DESIGNS, MODES = 60, 20, 10


class Contender(Protocol):
    def solve(self, A: PETSc.Mat, b: PETSc.Vec) -> PETSc.Vec: ...

    def solve_columns(self, A: PETSc.Mat, B: PETSc.Mat) -> PETSc.Mat: ...

    def lowest_modes(self, K: PETSc.Mat, M: PETSc.Mat, count: int) -> np.ndarray: ...


class Job(NamedTuple):
    space: fem.FunctionSpace
    run: Callable[[Contender], np.ndarray]
    has_history: bool = False  # its solutions follow one another with one matrix


def _mass_and_stiffness(V: fem.FunctionSpace, bcs: list) -> tuple[PETSc.Mat, PETSc.Mat]:
    """The mass matrix has zeros in the Dirichlet rows."""
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    is_solid = V.dofmap.index_map_bs > 1
    a = elasticity(V.mesh).a if is_solid else ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx
    a = ufl.replace(a, dict(zip(a.arguments(), (v, u), strict=True)))
    return assembled(ufl.inner(u, v) * ufl.dx, bcs, 0.0), assembled(a, bcs)


def _sum(first: PETSc.Mat, factor: float, second: PETSc.Mat) -> PETSc.Mat:
    total = first.copy()
    total.axpy(factor, second, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
    return total


def _times(A: PETSc.Mat, entries: np.ndarray) -> PETSc.Vec:
    x, image = A.createVecs()
    x.array[:] = entries
    A.mult(x, image)
    x.destroy()
    return image


def _bumps(V: fem.FunctionSpace) -> Callable[[float], np.ndarray]:
    """A Gaussian at each angle of a loop through the body. A vector one turns as it goes."""
    points = V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local]
    sides = np.array([WORLD.allreduce(axis.max(), max) for axis in points.T])

    def bump(angle: float) -> np.ndarray:
        turned = np.array([np.cos(angle), np.sin(angle), np.sin(2 * angle)])
        heights = np.exp(-((points - sides * (0.5 + 0.3 * turned)) ** 2).sum(axis=1) / 0.02)
        size = V.dofmap.index_map_bs
        return np.outer(heights, turned[:size] if size > 1 else 1).ravel()

    return bump


def _scalar(dim: int, cells: int) -> fem.FunctionSpace:
    return space_on(box(cells) if dim == 3 else rectangle(cells), 1)


def _cantilever(dim: int, cells: int) -> fem.FunctionSpace:
    return space_on(box(cells, 2) if dim == 3 else rectangle(cells, 2), 1, vector=True)


def heat(dim: int, cells: int) -> Job:
    """Implicit Euler with Δt = 0.005, while a source goes once around."""
    M, K = _mass_and_stiffness(V := _scalar(dim, cells), clamp(V))
    A, bump = _sum(M, 0.005, K), _bumps(V)

    def run(solver: Contender) -> np.ndarray:
        u = np.zeros(A.getLocalSize()[0])
        for step in range(STEPS):
            u = solver.solve(A, _times(M, u + bump(2 * np.pi * step / STEPS))).array_r
        return u

    return Job(V, run, has_history=True)


def newmark(dim: int, cells: int, step: float = 0.4) -> Job:
    """A cantilever under a sudden load. Its longest period is about 16."""
    M, K = _mass_and_stiffness(V := _cantilever(dim, cells), clamp(V))
    load = _bumps(V)(1.0)
    A = _sum(K, 4 / step**2, M)

    def run(solver: Contender) -> np.ndarray:
        u, velocity, acceleration = 0 * load, 0 * load, load
        for _ in range(STEPS):
            predicted = u + step * velocity + step**2 / 4 * acceleration
            u = solver.solve(A, _times(M, load + 4 / step**2 * predicted)).array_r
            new = 4 / step**2 * (u - predicted)
            velocity, acceleration = velocity + step / 2 * (acceleration + new), new
        return u

    return Job(V, run, has_history=True)


def wave(dim: int, cells: int) -> Job:
    """Leapfrog steps with the consistent mass matrix."""
    M, K = _mass_and_stiffness(V := _scalar(dim, cells), [])
    step, start = 0.2 / cells, _bumps(V)(1.0)

    def run(solver: Contender) -> np.ndarray:
        u, velocity = start, 0 * start
        for _ in range(STEPS // 2):
            velocity = velocity - step * solver.solve(M, _times(K, u)).array_r
            u = u + step * velocity
        return u

    return Job(V, run, has_history=True)


def _filter_matrices(V: fem.FunctionSpace, cells: int) -> tuple[PETSc.Mat, PETSc.Mat]:
    """Helmholtz's filter for a radius of 2.5 cells, and the mass matrix."""
    M, K = _mass_and_stiffness(V, [])
    return _sum(M, (2.5 / cells) ** 2 / 12, K), M


def helmholtz_filter(dim: int, cells: int) -> Job:
    """A design that sharpens and drifts, with noise as of sensitivities."""
    A, M = _filter_matrices(V := _scalar(dim, cells), cells)
    bump = _bumps(V)

    def run(solver: Contender) -> np.ndarray:
        generator = np.random.default_rng(WORLD.rank)
        for step in range(DESIGNS):
            design = np.tanh((1 + step) * (bump(step / 10) - 0.3))
            smooth = solver.solve(A, _times(M, design + 0.01 * generator.random(len(design))))
        return smooth.array_r

    return Job(V, run, has_history=True)


def load_cases(dim: int, cells: int, count: int = 16) -> Job:
    M, K = _mass_and_stiffness(V := _cantilever(dim, cells), clamp(V))
    B, bump = PETSc.Mat().createDense((K.getSizes()[0], (None, count))), _bumps(V)
    B.setUp()
    for case, column in enumerate(B.getDenseArray().T):
        column[:] = _times(M, bump(2 * np.pi * case / count)).array_r
    B.assemble()
    return Job(V, lambda solver: solver.solve_columns(K, B).getDenseArray().flatten())


def eigenmodes(dim: int, cells: int) -> Job:
    M, K = _mass_and_stiffness(V := _cantilever(dim, cells), clamp(V))
    return Job(V, lambda solver: solver.lowest_modes(K, M, MODES))


def simp(dim: int, cells: int) -> Job:
    """Least compliance at 30% volume, by the optimality criterion, with voids of 1e-6.

    All contenders get the designs that the first has found, since assembly takes the most time.
    """
    domain = box(cells, 2, HEXAHEDRON) if dim == 3 else rectangle(cells, 2, QUADRILATERAL)
    solid = elasticity(domain)
    V, stiffness, u = solid.space, solid.material, fem.Function(solid.space)
    a, owned = fem.form(solid.a), V.dofmap.index_map.size_local * dim
    tip = mesh.locate_entities_boundary(
        domain, 0, lambda x: (x[0] > 2 - 1e-9) & (x[dim - 1] < 1e-9)
    )
    domain.topology.create_connectivity(0, dim)
    nodes = fem.locate_dofs_topological(V, 0, tip)
    A = assembled(a, solid.bcs)
    b = A.createVecLeft()
    b.array[nodes[dim * nodes < owned] * dim + dim - 1] = -1
    W, strain = space_on(domain, 1), ufl.sym(ufl.grad(u))
    cell = ufl.TestFunction(stiffness.function_space)
    energy = fem.form(
        (2 * ufl.inner(strain, strain) + 1.5 * ufl.tr(strain) ** 2) * cell * ufl.dx(degree=2)
    )
    to_nodes = assembled(
        ufl.TrialFunction(stiffness.function_space) * ufl.TestFunction(W) * ufl.dx, []
    )
    smoother, matrices = aj.Solver(_filter_matrices(W, cells)[0]), []

    def filtered(by_cell: np.ndarray) -> np.ndarray:
        load = _times(to_nodes, by_cell)
        smoother.solve(load, smooth := 0 * load)
        to_nodes.multTranspose(smooth, result := to_nodes.createVecRight())
        return result.array_r * cells**dim

    def improved(design: np.ndarray, density: np.ndarray) -> np.ndarray:
        gains = np.maximum(filtered(density**2 * fem.assemble_vector(energy).array), 0)
        low, high = -40.0, 40.0
        for _ in range(40):
            middle = (low + high) / 2
            new = np.clip(
                design * np.sqrt(gains / np.exp(middle)), design - 0.2, design + 0.2
            ).clip(0, 1)
            is_heavy = WORLD.allreduce((new - 0.3).sum()) > 0
            low, high = (middle, high) if is_heavy else (low, middle)
        return new

    def run(solver: Contender) -> np.ndarray:
        design = np.full(len(stiffness.x.array), 0.3)
        for number in range(DESIGNS):
            if is_new := number == len(matrices):
                density = filtered(design).clip(0, 1)
                stiffness.x.array[:] = 1e-6 + density**3
                matrices.append(assembled(a, solid.bcs))
            matrices[number].copy(A, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            u.x.array[:owned] = solver.solve(A, b).array_r
            if is_new:
                u.x.scatter_forward()
                design = improved(design, density)
        return u.x.array[:owned].copy()

    return Job(V, run)


# The job, its dimension, and its cells along a side: for timing, and for the quick mode.
JOBS: dict[str, tuple[Callable[[int, int], Job], int, int, int]] = {
    "heat": (heat, 3, 44, 6),
    "newmark": (newmark, 3, 20, 3),
    "newmark-fine": (functools.partial(newmark, step=0.04), 3, 20, 3),
    "loads": (load_cases, 3, 23, 4),
    "simp": (simp, 3, 20, 3),
    "eigenmodes": (eigenmodes, 3, 20, 4),
    "wave": (wave, 3, 56, 6),
    "filter": (helmholtz_filter, 3, 56, 6),
    "heat-20k": (heat, 3, 26, 4),
    "newmark-20k": (newmark, 3, 14, 3),
    "loads-20k": (functools.partial(load_cases, count=20), 3, 14, 3),
    "simp-20k": (simp, 3, 14, 3),
    "eigenmodes-20k": (eigenmodes, 3, 14, 4),
    "wave-20k": (wave, 3, 26, 4),
    "filter-20k": (helmholtz_filter, 3, 26, 4),
    "heat-2d": (heat, 2, 300, 12),
    "newmark-2d": (newmark, 2, 130, 8),
    "loads-2d": (load_cases, 2, 130, 8),
    "simp-2d": (simp, 2, 130, 8),
    "eigenmodes-2d": (eigenmodes, 2, 130, 8),
    "wave-2d": (wave, 2, 400, 12),
    "filter-2d": (helmholtz_filter, 2, 400, 12),
}
