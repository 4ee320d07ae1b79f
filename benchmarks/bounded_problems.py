"""Minima of ½xᵀAx − bᵀx between bounds: obstacles, contact, damage and plastic torsion."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import ufl
from dolfinx import fem, mesh

from problems import HEXAHEDRON, WORLD, box, clamp, measure, rectangle, space_on


class Bounded(NamedTuple):
    """The boundary values are zero. A bound is a number, or has one for each owned unknown."""

    a: ufl.Form
    L: ufl.Form
    bcs: list
    lower: np.ndarray | float = -np.inf
    upper: np.ndarray | float = np.inf
    may_factorise: bool = False  # elsewhere a factor takes many times as long as the iterations


def _points(V: fem.FunctionSpace) -> np.ndarray:
    return V.tabulate_dof_coordinates()[: V.dofmap.index_map.size_local].T


def _rim(V: fem.FunctionSpace) -> list:
    axes = range(V.mesh.geometry.dim)
    return [bc for axis in axes for side in (0, 1) for bc in clamp(V, axis, side)]


def _laplacian(V: fem.FunctionSpace) -> ufl.Form:
    return ufl.inner(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx


def _stiffness(V: fem.FunctionSpace, degree: int = 1) -> ufl.Form:
    strain, test = (ufl.sym(ufl.grad(w)) for w in (ufl.TrialFunction(V), ufl.TestFunction(V)))
    energy = 2 * ufl.inner(strain, test) + 1.5 * ufl.tr(strain) * ufl.tr(test)
    return energy * measure(V.mesh, degree)


def _floor(V: fem.FunctionSpace, heights: np.ndarray) -> np.ndarray:
    """The last component of the nodes on the underside must stay above these."""
    dim = V.mesh.geometry.dim
    lower = np.full((len(heights), dim), -np.inf)
    is_below = _points(V)[dim - 1] < 1e-9
    lower[is_below, -1] = heights[is_below]
    return lower.ravel()


def obstacle(cells: int) -> Bounded:
    V = space_on(rectangle(cells), 1)
    x, y, _ = _points(V)
    hills = 0.08 * np.sin(7 * x) * np.sin(5 * y) - 0.15
    return Bounded(_laplacian(V), -6 * ufl.TestFunction(V) * ufl.dx, _rim(V), hills)


def signorini(cells: int) -> Bounded:
    """A block, held on top, that a rigid paraboloid indents from below."""
    V = space_on(
        mesh.create_box(WORLD, [[0, 0, 0], [1, 1, 0.5]], [cells, cells, cells // 2]), 1, vector=True
    )
    x, y, _ = _points(V)
    indenter = _floor(V, 0.02 - ((x - 0.5) ** 2 + (y - 0.5) ** 2) / 4)
    weight = -1e-4 * ufl.TestFunction(V)[2] * ufl.dx
    return Bounded(_stiffness(V), weight, clamp(V, 2, 0.5), indenter)


def damage(cells: int) -> Bounded:
    """A step of phase-field fracture in the model AT1, whose length is four cells."""
    V = space_on(box(cells), 1)
    u, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    length, dx = 4 / cells, ufl.dx(degree=2)
    across = 2 * (x[1] - 0.5 - 0.1 * ufl.sin(5 * x[0])) / length
    drive = (0.24 + ufl.conditional(x[0] < 0.6, 60 * ufl.exp(-(across**2)), 0)) / length
    a = drive * u * v * dx + 0.75 * length * _laplacian(V)
    return Bounded(a, (drive - 0.375 / length) * v * dx, [], 0.0, 1.0)


def beam(cells: int) -> Bounded:
    """A cantilever, 20 times as long as high, that sags onto a floor."""
    V = space_on(box(cells, 20, HEXAHEDRON), 1, vector=True)
    floor = _floor(V, np.full(_points(V).shape[1], -0.05))
    weight = -3e-5 * ufl.TestFunction(V)[2] * ufl.dx
    return Bounded(_stiffness(V), weight, clamp(V), floor, may_factorise=True)


def twisted_bar(cells: int) -> Bounded:
    """Prandtl's stress function in plastic torsion, under a load of both signs."""
    V = space_on(rectangle(cells), 2)
    x, y, _ = _points(V)
    distance = np.min([x, 1 - x, y, 1 - y], axis=0).clip(0)
    load = 30 * ufl.sin(2 * np.pi * ufl.SpatialCoordinate(V.mesh)[0])
    L = load * ufl.TestFunction(V) * ufl.dx(degree=4)
    return Bounded(_laplacian(V), L, _rim(V), -distance, distance, may_factorise=True)


def resting_block(cells: int) -> Bounded:
    """A block that only its contact holds: it drops onto an uneven floor."""
    V = space_on(box(cells), 1, vector=True)
    x, y, _ = _points(V)
    floor = _floor(V, 0.005 * np.cos(2 * np.pi * x) * np.cos(2 * np.pi * y) - 0.1)
    weight = -0.02 * ufl.TestFunction(V)[2] * ufl.dx
    walls = np.full((len(x), 3), np.inf)
    walls[x < 1e-9, 0] = walls[y < 1e-9, 1] = 0  # two planes of symmetry, for a unique answer
    return Bounded(_stiffness(V), weight, [], np.maximum(floor, -walls.ravel()), walls.ravel())


def oxygen(cells: int) -> Bounded:
    """A concentration that stays positive, where tissue consumes what three vessels supply."""
    V = space_on(box(cells), 1)
    x = ufl.SpatialCoordinate(V.mesh)
    centres = (0.25, 0.3), (0.7, 0.4), (0.45, 0.8)
    supply = sum(
        ufl.exp(-200 * ((x[0] - p) ** 2 + (x[1] - q * (1 - 0.3 * x[2])) ** 2)) for p, q in centres
    )
    return Bounded(
        _laplacian(V), (12 * supply - 1) * ufl.TestFunction(V) * ufl.dx(degree=2), [], 0.0
    )


# What builds the problem, and its cells along a side: for timing, for ten times as many unknowns,
# and for the quick mode.
PROBLEMS: dict[str, tuple[Callable[[int], Bounded], int, int, int]] = {
    "obstacle": (obstacle, 350, 1109, 20),
    "signorini": (signorini, 34, 74, 6),
    "damage": (damage, 48, 104, 8),
    "beam": (beam, 9, 20, 2),
    "twisted-bar": (twisted_bar, 150, 475, 8),
    "resting-block": (resting_block, 26, 57, 4),
    "oxygen": (oxygen, 50, 109, 8),
}
