"""Systems that take few iterations: projections, filters, time steps and a splitting scheme."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh
from petsc4py import PETSc

from problems import (
    HEXAHEDRON,
    QUADRILATERAL,
    assembled,
    box,
    cellwise,
    clamp,
    constant,
    measure,
    rectangle,
    space_on,
)


class Sequence(NamedTuple):
    """Solves with one matrix, or with new values for each."""

    space: fem.FunctionSpace
    matrices: list[PETSc.Mat]
    solves: int = 1
    rtol: float = 1e-8
    is_symmetric: bool = True
    is_singular: bool = False
    may_factorise: bool = False  # elsewhere a factor takes many times as long as the iterations


def smoothing(
    domain: Callable[[int], mesh.Mesh], degree: int, radius: float, solves: int, cells: int
) -> Sequence:
    """M + r² K, for r in cells: a projection for r = 0, and else a filter or a heat step."""
    V = space_on(domain(cells), degree)
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    diffusion = constant(V.mesh, (radius / cells) ** 2) * ufl.inner(ufl.grad(u), ufl.grad(v))
    return Sequence(V, [assembled((ufl.inner(u, v) + diffusion) * measure(V.mesh, degree))], solves)


def _velocities(cells: int) -> fem.FunctionSpace:
    return space_on(rectangle(cells, cell=QUADRILATERAL), 2, vector=True)


def velocity_correction(cells: int) -> Sequence:
    V = _velocities(cells)
    mass = ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * measure(V.mesh, 2)
    return Sequence(V, [assembled(mass)], 60, 1e-5)


def tentative_velocity(cells: int, steps: int = 30) -> Sequence:
    """A semi-implicit step of Navier–Stokes, whose wind turns from step to step."""
    V = _velocities(cells)
    u, v, wind = ufl.TrialFunction(V), ufl.TestFunction(V), constant(V.mesh, np.zeros(2))
    transport = ufl.inner(ufl.grad(u) * wind, v) + 1e-3 * ufl.inner(ufl.grad(u), ufl.grad(v))
    a = fem.form((ufl.inner(u, v) + 6e-4 * transport) * measure(V.mesh, 2))
    matrices = []
    for across in np.linspace(0.5, 0.6, steps):
        wind.value[:] = 1, across
        matrices.append(assembled(a))
    return Sequence(V, matrices, steps, 1e-5, is_symmetric=False)


def plastic_zone(cells: int, steps: int = 20) -> Sequence:
    """Tangents in 2D, with a growing zone that is a hundred times as soft in shear."""
    V = space_on(rectangle(cells), 2, vector=True)
    strain, test = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    front = constant(V.mesh, 0.0)
    softening = ufl.conditional(ufl.SpatialCoordinate(V.mesh)[0] < front, 3.96, 0)
    elastic = 2 * ufl.inner(strain, test) + 1.5 * ufl.tr(strain) * ufl.tr(test)
    a, bcs = fem.form((elastic - softening * strain[0, 1] * test[0, 1]) * ufl.dx), clamp(V)
    matrices = []
    for position in np.linspace(0, 0.3, steps):
        front.value = position
        matrices.append(assembled(a, bcs))
    return Sequence(V, matrices, steps, 1e-6, may_factorise=True)


def flat_edge_mass(cells: int) -> Sequence:
    """Nédélec's elements, with half of the layers a thousand times as thin as the others."""
    domain = box(cells)
    levels = np.r_[0, np.where(np.arange(cells) % 4 < 2, 1e-3, 1).cumsum()] / cells
    heights = domain.geometry.x[:, 2]
    heights[:] = levels[np.rint(cells * heights).astype(int)]
    V = space_on(domain, 1, "N1curl")
    return Sequence(V, [assembled(ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx)])


def ungauged_coil(cells: int) -> Sequence:
    """Magnetostatics of second order around an iron block, with every gradient in the kernel."""
    V = space_on(box(cells), 2, "N1curl")
    centre = np.array([[0.5], [0.5], [0.33]])
    reluctivity = cellwise(V.mesh, lambda x: np.where(abs(x - centre).max(axis=0) < 0.17, 1e-3, 1))
    u, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    bcs = [bc for axis in range(3) for side in (0, 1) for bc in clamp(V, axis, side)]
    a = reluctivity * ufl.inner(ufl.curl(u), ufl.curl(v)) * ufl.dx
    return Sequence(V, [assembled(a, bcs)], is_singular=True)


_quadrilaterals = partial(rectangle, cell=QUADRILATERAL)
_hexahedra = partial(box, cell=HEXAHEDRON)

# What builds the sequence, and its cells along a side: for timing, and for the quick mode.
SEQUENCES: dict[str, tuple[Callable[[int], Sequence], int, int]] = {
    "projection": (partial(smoothing, box, 1, 0, 1), 50, 5),
    "projection-p2": (partial(smoothing, box, 2, 0, 1), 22, 3),
    "projection-q2": (partial(smoothing, _quadrilaterals, 2, 0, 1), 180, 8),
    "filter": (partial(smoothing, box, 1, 2, 1), 50, 5),
    "filter-hex": (partial(smoothing, _hexahedra, 1, 2, 1), 45, 5),
    "heat-step-2d": (partial(smoothing, rectangle, 1, 3, 1), 400, 12),
    "flat-edge-mass": (flat_edge_mass, 22, 4),
    "ungauged-coil": (ungauged_coil, 12, 3),
    "projections": (partial(smoothing, box, 1, 0, 30), 40, 5),
    "projections-2d": (partial(smoothing, rectangle, 1, 0, 30), 300, 12),
    "filters": (partial(smoothing, box, 1, 2, 30), 40, 5),
    "filters-2d": (partial(smoothing, rectangle, 1, 2, 30), 300, 12),
    "small-heat": (partial(smoothing, box, 1, 1.16, 60), 26, 5),
    "velocity-correction": (velocity_correction, 70, 6),
    "tentative-velocity": (tentative_velocity, 70, 6),
    "plastic-zone": (plastic_zone, 60, 6),
}
