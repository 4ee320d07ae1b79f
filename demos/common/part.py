"""A picture of the solved part, with the solvers' times beside it."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import basix
import numpy as np
from dolfinx import fem, mesh
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from petsc4py import PETSc

from . import COMM, plots
from .comparison import Run

_EYE, _LAMP = np.array([0.62, -0.62, 0.48]), np.array([0.45, -0.3, 0.84])  # unit directions
_SHADOW = 0.45  # how much darker a face is when it is edge-on to the lamp
_COLOURS = colormaps["YlOrRd"]  # light where u is small, so that the shading shows the shape


@dataclass(frozen=True)
class Skin:
    """The cells of a 2D mesh, or the outer facets of a 3D one."""

    corners: np.ndarray  # by polygon, corner and axis
    values: np.ndarray  # the size of the solution on each polygon
    is_flat: bool


def gather_skin(V: fem.FunctionSpace, solution: PETSc.Vec) -> Skin | None:
    """Collective. Rank 0 gets the result."""
    topology, dim = V.mesh.topology, V.mesh.topology.dim
    u = fem.Function(V)
    u.x.array[: solution.getLocalSize()] = solution.array_r
    u.x.scatter_forward()
    # A Lagrange cell's first nodes are its corners.
    polygons = V.dofmap.list[:, basix.topology(V.mesh.basix_cell())[2]]
    if dim == 3:
        topology.create_connectivity(2, 3)
        facets = topology.connectivity(3, 2).array.reshape(polygons.shape[:2])
        polygons = polygons[np.isin(facets, mesh.exterior_facet_indices(topology))]
    polygons = polygons.reshape(-1, polygons.shape[-1])
    if polygons.shape[1] == 4:
        polygons = polygons[:, [0, 1, 3, 2]]  # around the quadrilateral
    sizes = np.linalg.norm(u.x.array.reshape(-1, V.dofmap.bs), axis=1)
    parts = COMM.gather((V.tabulate_dof_coordinates()[polygons], sizes[polygons].mean(axis=1)))
    if parts is None:
        return None
    corners, values = map(np.concatenate, zip(*parts, strict=True))
    return Skin(corners, values, is_flat=V.mesh.geometry.dim == 2)


def draw(skin: Skin, runs: Sequence[Run], title: str, rtol: float, path: Path) -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    figure.suptitle(title, fontweight="bold")
    part, times = figure.subplots(1, 2, width_ratios=(1.15, 1))
    _draw_part(part, skin)
    _draw_times(times, runs, rtol)
    figure.savefig(path, dpi=110)
    print(f"Picture: {path}", flush=True)


def _draw_part(axes: Axes, skin: Skin) -> None:
    scale = ScalarMappable(Normalize(0, skin.values.max()), _COLOURS)
    colours, outlines = scale.to_rgba(skin.values), skin.corners[:, :, :2]
    if not skin.is_flat:
        normals = np.cross(*(skin.corners[:, n] - skin.corners[:, 0] for n in (1, 2)))
        lit = abs(normals @ _LAMP) / np.linalg.norm(normals, axis=1)
        colours[:, :3] *= (1 - _SHADOW * (1 - lit))[:, None]
        right = np.cross([0, 0, 1], _EYE)
        right /= np.linalg.norm(right)
        far_first = np.argsort(skin.corners.mean(axis=1) @ _EYE)
        outlines = skin.corners[far_first] @ np.column_stack([right, np.cross(_EYE, right)])
        colours = colours[far_first]
    axes.add_collection(PolyCollection(outlines, facecolors=colours, edgecolors="face", lw=0.3))
    axes.autoscale_view()
    axes.set_aspect("equal")
    axes.set_axis_off()
    axes.figure.colorbar(scale, ax=axes, location="left", shrink=0.6, label="|u|")


def _draw_times(axes: Axes, runs: Sequence[Run], rtol: float) -> None:
    runs = sorted(runs, key=lambda run: (not run.converged, run.seconds))
    bars = axes.barh(
        [run.method.label for run in runs],
        [run.seconds for run in runs],
        color=[plots.BLUE if run.method.is_ours else "0.7" for run in runs],
        height=0.62,
    )
    axes.bar_label(bars, [run.outcome for run in runs], padding=4)
    axes.invert_yaxis()
    axes.margins(x=0.2)
    axes.tick_params(left=False)
    axes.spines[["top", "right"]].set_visible(False)
    axes.set_xlabel(f"seconds to a residual of {rtol:g}, set-up included")
