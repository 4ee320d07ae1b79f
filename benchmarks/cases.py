"""The benchmark's cases by name."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI  # noqa: F401

from dolfinx import mesh

import awkward
import hard_problems as hard
from problems import (
    HEXAHEDRON,
    QUADRILATERAL,
    Problem,
    anisotropy,
    boundary_layer,
    box,
    bracket,
    curl_curl,
    diffusion,
    elasticity,
    heat_step,
    inclusions,
    interior_penalty,
    plate,
    rectangle,
    rough,
    struts,
)


@dataclass(frozen=True)
class Case:
    """A family of problems, with its resolution for timing and for the quick mode."""

    build: Callable[[int], Problem]
    full: int
    quick: int

    def __call__(self, quick: bool) -> Problem:
        return self.build(self.quick if quick else self.full)


CASES = {
    "square": Case(lambda n: diffusion(rectangle(n)), 700, 60),
    "cube": Case(lambda n: diffusion(box(n)), 75, 12),
    "cube-p2": Case(lambda n: diffusion(box(n), 2), 37, 6),
    "bracket": Case(lambda n: diffusion(bracket(n)), 3, 1),
    "bracket-p2": Case(lambda n: diffusion(bracket(n), 2), 2, 0),
    "elasticity": Case(lambda n: elasticity(box(n, 2)), 37, 6),
    "heat": Case(lambda n: heat_step(bracket(n)), 3, 1),
    "mass": Case(lambda n: diffusion(bracket(n), mass=1, stiffness=0), 3, 1),
    "square-p3": Case(lambda n: diffusion(rectangle(n), 3), 140, 18),
    "cube-p3": Case(lambda n: diffusion(box(n), 3), 17, 4),
    "cube-q2": Case(lambda n: diffusion(box(n, 1, HEXAHEDRON), 2), 26, 6),
    "dg": Case(
        lambda n: interior_penalty(rectangle(n, ghosts=mesh.GhostMode.shared_facet)), 180, 24
    ),
    "boundary-layer": Case(lambda n: diffusion(boundary_layer(n)), 440, 50),
    "anisotropy": Case(lambda n: anisotropy(rectangle(n)), 440, 50),
    "rough": Case(lambda n: diffusion(box(n), material=rough), 54, 12),
    "elasticity-2d-p2": Case(lambda n: elasticity(rectangle(n, 2), 2), 105, 14),
    "elasticity-quad": Case(lambda n: elasticity(rectangle(n, 2, QUADRILATERAL)), 210, 28),
    "elasticity-p2": Case(lambda n: elasticity(box(n, 2), 2), 13, 3),
    "elasticity-hex": Case(lambda n: elasticity(box(n, 2, HEXAHEDRON)), 28, 6),
    "contrast": Case(lambda n: elasticity(box(n), material=inclusions), 35, 9),
    "incompressible": Case(lambda n: elasticity(box(n, 2), poisson_ratio=0.495), 26, 5),
    "plate": Case(lambda n: elasticity(plate(n)), 128, 16),
    "lattice": Case(lambda n: elasticity(rectangle(n, 2, QUADRILATERAL), 1, struts), 200, 42),
    # Those above make up the geometric mean. Those below answer questions of their own.
    "cube-300k": Case(lambda n: diffusion(box(n)), 66, 10),
    "cube-3m": Case(lambda n: diffusion(box(n)), 144, 20),
    "square-100k": Case(lambda n: diffusion(rectangle(n)), 316, 30),
    "elasticity-2d-100k": Case(lambda n: elasticity(rectangle(n, 2)), 158, 12),
    "elasticity-2d-500k": Case(lambda n: elasticity(rectangle(n, 2)), 352, 24),
    "small": Case(lambda n: diffusion(bracket(n)), 1, 0),
    "curl": Case(lambda n: curl_curl(box(n)), 24, 4),
    "rubber": Case(lambda n: elasticity(box(n, 2), poisson_ratio=0.499), 20, 4),
    "shell": Case(hard.shell, 52, 8),
    "thin-wall": Case(hard.thin_wall, 36, 6),
    "frame": Case(hard.frame, 11, 3),
    "contact": Case(hard.contact, 22, 7),
    "dg-penalty": Case(hard.penalised_dg, 11, 3),
    "unit-cell": Case(hard.unit_cell, 22, 6),
    "unit-cell-10x": Case(hard.unit_cell, 49, 7),
    "network": Case(hard.network, 100_000, 2000),
    "network-10x": Case(hard.network, 1_000_000, 3000),
    "lattice-3d": Case(lambda n: elasticity(box(n, 1, HEXAHEDRON), 1, hard.space_frame), 32, 8),
    "eddy": Case(lambda n: hard.eddy_currents(box(n), has_iron=False), 24, 4),
    "eddy-iron": Case(lambda n: hard.eddy_currents(box(n)), 24, 4),
    "eddy-iron-fine": Case(lambda n: hard.eddy_currents(box(n)), 40, 8),
    "mindlin": Case(hard.mindlin_plate, 145, 12),
    "seal": Case(hard.seal, 90, 8),
    "sandwich": Case(hard.sandwich_panel, 56, 8),
    "div-div": Case(hard.div_div, 18, 3),
    "biharmonic": Case(hard.biharmonic, 110, 10),
    "ocean": Case(awkward.ocean, 64, 8),
    "casing": Case(awkward.casing, 20, 6),
    "cut-cells": Case(awkward.cut_cells, 30, 6),
    "slip-shell": Case(awkward.slip_shell, 12, 4),
    "turned": Case(awkward.turned, 14, 3),
    "plastic": Case(awkward.plastic, 14, 3),
    "components": Case(awkward.components, 14, 3),
    "aquifer": Case(awkward.aquifer, 56, 8),
    "wall-layer": Case(awkward.wall_layer, 16, 4),
    "slivers": Case(awkward.slivers, 22, 5),
    "immersed": Case(awkward.immersed, 44, 10),
    "coating": Case(awkward.coating, 26, 7),
    "footing": Case(awkward.footing, 13, 3),
    "fibres": Case(awkward.fibres, 18, 4),
    "torsion": Case(awkward.torsion, 16, 4),
    "crack": Case(awkward.crack, 110, 12),
    "bearing": Case(awkward.bearing, 12, 3),
}
