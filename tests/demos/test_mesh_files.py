"""Mesh files give the right domain and boundary, or a message with the cause, on all ranks."""

import importlib.util
import re

import numpy as np
import pytest

from demo_runs import needs_dolfinx, output_of, read_all, tables
from launch import ROOT, launch
from mesh_samples import (
    ABAQUS,
    KINDS,
)

pytestmark = [pytest.mark.launches, needs_dolfinx]

READ = """
import numpy as np, ufl
from dolfinx import default_scalar_type, fem, mesh
from common.meshes import load_mesh

def read(folder, name, fixed="1", refinements=0, facet_file=None):
    facet_file = facet_file and folder / facet_file
    domain, facets = load_mesh(folder / name, fixed, refinements, facet_file)
    dim, x = domain.topology.dim, ufl.SpatialCoordinate(domain)
    tags = mesh.meshtags(domain, dim - 1, facets, 1)
    dx, ds = ufl.dx(degree=5), ufl.ds(1, subdomain_data=tags, degree=2)
    c = fem.Constant(domain, np.zeros(4, default_scalar_type))
    form = fem.form((c[0] + c[1] * x[1]) * dx + (c[2] + c[3] * x[0]) * ds)
    integrals = []
    for c.value in np.eye(4):
        integrals.append(COMM.allreduce(fem.assemble_scalar(form)).real)
    owned = int((facets < domain.topology.index_map(dim - 1).size_local).sum())
    cells = domain.topology.index_map(dim).size_global
    return [domain.geometry.dim, cells, COMM.allreduce(owned), *integrals]
"""
# The volume, the integral of y, and over the fixed facets the area and the integral of x.
LEFT, RIGHT, ALL_AROUND, CURVED = (
    [1, 1 / 2, 1, 0],
    [1, 1 / 2, 1, 1],
    [1, 1 / 2, 4, 2],
    [1, 5 / 6, 1, 0],
)
COUNTS = {"triangle": [2, 8, 2], "quad": [2, 4, 2], "tetra": [3, 48, 8], "hexahedron": [3, 8, 4]}


def box_result(kind):
    shape = kind.rstrip("0123456789")
    return COUNTS[shape] + (LEFT if kind == shape else CURVED)


# A request is the file, and optionally the tag, the refinements and the file of facets.
TWO_CELLS, TRIANGLES = [2, 2, 1, *LEFT], box_result("triangle")
GOOD = {
    **{(f"{kind}.{suffix}",): box_result(kind) for kind in KINDS for suffix in ("msh", "vtu")},
    **{(f"{kind}.inp", "left"): box_result(kind) for kind in ABAQUS},
    **{(f"{kind}.med", "left"): box_result(kind) for kind in ABAQUS},
    **{(f"{kind}.xdmf", "1", 0, f"{kind}_facets.xdmf"): box_result(kind) for kind in KINDS},
    **{(f"{name}.msh",): TWO_CELLS for name in ("version2", "version4", "two_groups", "old_mac")},
    **{(f"{name}.msh", "left"): box_result("tetra10") for name in ("binary2", "binary4")},
    **{(f"{name}.vtu",): TRIANGLES for name in ("rounded_z", "raised", "upright", "windows")},
    **{("flat.inp", name): TWO_CELLS for name in ("edge", "numbered", "side")},
    **{
        (f"{encoding}_{kind}.vtu",): TRIANGLES
        for encoding in ("raw", "base64")
        for kind in ("plain", "short", "zlib", "lzma")
    },
    **{(f"tetra.{suffix}",): box_result("tetra") for suffix in ("mesh", "meshb", "vtk")},
    ("surface.inp", "side"): TWO_CELLS,
    ("neper.msh",): TWO_CELLS,
    ("sections.vtu",): TRIANGLES,
    ("edge3.inp", "left"): [2, 1, 1, 1, 1 / 3, 1, 0],
    ("including.inp", "side"): TWO_CELLS,
    ("version2.msh", "left", 1): [2, 8, 2, *LEFT],
    ("version2.msh", "boundary"): [2, 2, 4, *ALL_AROUND],
    ("called_boundary.msh", "boundary"): TWO_CELLS,
    ("second_group.msh", "8"): TWO_CELLS,
    ("code_page.msh", "côté"): TWO_CELLS,
    ("partly_saved.msh",): TWO_CELLS,
    ("triangle.msh", "2"): COUNTS["triangle"] + RIGHT,
    ("quad.med", "left_nodes"): box_result("quad"),
    ("one_grid.xdmf",): TRIANGLES,
    ("triangle.xdmf", "1", 0, "renumbered.xdmf"): TRIANGLES,
    ("two_arrays.vtu", "other:1"): COUNTS["triangle"] + RIGHT,
    ("hdf5.xdmf", "1", 1): [2, 128, 8, *LEFT],
    ("untagged.xdmf", "boundary", 1): [2, 128, 32, *ALL_AROUND],
    ("quadrilaterals.xdmf",): [2, 16, 4, *LEFT],
    ("hexahedra.xdmf",): [3, 27, 9, *LEFT],
    ("same_names.xdmf",): [2, 32, 4, *LEFT],
    ("dolfinx_p0_000000.vtu", "boundary"): [2, 16, 16, *ALL_AROUND],
}
BAD = {
    ("hdf5.h5",): "The known kinds are: .xdmf",
    ("lost.xdmf",): "keeps its data in lost.h5",
    ("damaged.xdmf",): "not an HDF5 file",
    ("untagged.xdmf",): "Its tags are: none",
    ("triangle.xdmf",): "--facets",
    ("quadrilaterals.xdmf", "1", 1): "--refine 0",
    ("cut.xdmf",): "not valid XML",
    ("short.xdmf",): "declares",
    ("outside.xdmf",): "vertex outside 0 to 983",
    ("fraction.xdmf",): "not all vertex numbers",
    ("two_meshes.xdmf",): "several meshes",
    ("triangle.xdmf", "1", 0, "moved.xdmf"): "The tags are of another mesh",
    ("script.msh",): "does not start with $MeshFormat",
    ("cut.msh",): "cut short",
    ("surplus.msh",): "declares 2 lines and has 3",
    ("other_tag.msh",): "4 (left)",
    ("no_volume.msh",): "no cells for its volume 1",
    ("shell.msh",): "If they bound a volume, that was not saved",
    ("shell.msh", "boundary"): "closed surface",
    ("mixed.vtu",): "kinds quad, triangle",
    ("prisms.vtu",): "kinds wedge",
    ("folded.vtu",): "4 of its cells are flat or folded",
    ("apart.vtu",): "nothing is fixed on 1 of its 2 separate parts",
    ("two_arrays.vtu",): "gmsh:physical:1, other:1",
    ("flat.inp", "corner"): "do not make up facets",
    ("quad.inp", "point"): "Its tags are: LEFT",
    ("surface.inp", "clamp"): "not read the file's *SURFACE cards: save the surface's nodes as an",
    ("neper.msh", "x0"): "not read the file's $NSets and $Fasets, which Neper writes: export .inp",
    ("two_parts.inp",): "more than one *PART",
    ("empty.vtu",): "is empty",
    ("lz4.vtu",): "Save it with ZLib",
    ("cut_data.vtu",): "cut short",
    ("text.vtk",): "meshio cannot read it",
    ("text.med",): "not a MED file",
}
if importlib.util.find_spec("netCDF4"):  # without which meshio reads no Exodus file
    GOOD["sides.exo", "boundary"] = [2, 8, 8, *ALL_AROUND]
    BAD[("sides.exo",)] = "not read the file's side sets: save the side set's nodes as a node set"
INLINE = [(f"{name}.xdmf", "1", 1) for name in ("inline", "windows", "utf16", "tabs")]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    result = launch("tests/write_mesh_files.py", folder, ranks=1)
    assert result.returncode == 0, result.stderr
    return folder


@pytest.fixture(scope="module")
def meshes_read(folder):
    return read_all(READ, folder, {str(request): request for request in (*GOOD, *BAD, *INLINE)})


@pytest.mark.parametrize("case", GOOD, ids=str)
def test_mesh_formats(meshes_read, case):
    assert meshes_read[str(case)] == pytest.approx(GOOD[case], abs=1e-12)


@pytest.mark.parametrize("case", INLINE, ids=str)
def test_inline_meshes(meshes_read, case):
    plate = (ROOT / "meshes" / "plate.xdmf").read_text()
    cells, points = (
        np.array(numbers.split(), float)
        for numbers in re.findall(r'Format="XML">([^<]*)', plate)[:2]
    )
    corners = points.reshape(-1, 2)[cells.astype(int).reshape(-1, 3)]
    area = abs(np.linalg.det(corners[:, 1:] - corners[:, :1])).sum() / 2
    assert meshes_read[str(case)][:4] == pytest.approx([2, 4 * len(corners), 40, area], abs=1e-12)


@pytest.mark.parametrize("case", BAD, ids=str)
def test_bad_meshes_are_explained(meshes_read, case):
    assert BAD[case] in meshes_read[str(case)]


def test_a_part_that_gmsh_left_out_is_mentioned(meshes_read):
    (note,) = meshes_read["notes"]
    assert "no cells for its surface 5" in note


def test_elasticity_on_a_flat_pair_of_files(folder, tmp_path):
    files = "--mesh", folder / "quad8.xdmf", "--facets", folder / "quad8_facets.xdmf"
    options = "--problem", "elasticity", "--solvers", "default", "mumps", "--output", tmp_path
    text = output_of("compare.py", *files, *options)
    assert "2D mesh “quad8”: degree 1, 18 unknowns" in text
    assert float(tables(text)[0][0]["error"]) < 1e-6
