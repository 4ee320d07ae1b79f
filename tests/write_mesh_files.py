"""Writes the files that test_mesh_files.py reads into the folder that is its argument.

It is a process of its own, since h5py cannot be loaded after dolfinx.fem.petsc.
"""

import base64
import importlib.util
import lzma
import re
import sys
import zlib
from pathlib import Path

from mpi4py import MPI

import h5py
import meshio
import numpy as np
from dolfinx import io, mesh

from demo_runs import write_files
from launch import ROOT
from mesh_samples import (
    ABAQUS,
    CURVED_DECK,
    FLAT_DECK,
    GMSH_2,
    GMSH_4,
    KINDS,
    SHELL,
    abaqus_deck,
    box,
    only,
)


def write_with_dolfinx(path, shape, tagged=True, cell_tags=False):
    if shape == "hexahedron":
        domain = mesh.create_unit_cube(MPI.COMM_SELF, 3, 3, 3, mesh.CellType[shape])
    else:
        domain = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, mesh.CellType[shape])
    domain.name, dim = "any name", domain.topology.dim
    domain.topology.create_connectivity(dim - 1, dim)
    left = mesh.locate_entities_boundary(domain, dim - 1, lambda x: np.isclose(x[0], 0))
    encoding = io.XDMFFile.Encoding["ASCII" if cell_tags else "HDF5"]
    with io.XDMFFile(MPI.COMM_SELF, path, "w", encoding) as file:
        file.write_mesh(domain)
        if cell_tags:
            file.write_meshtags(mesh.meshtags(domain, dim, np.arange(8), 1), domain.geometry)
        if tagged:
            file.write_meshtags(mesh.meshtags(domain, dim - 1, np.sort(left), 1), domain.geometry)
    return domain


def write_dolfinx_files(folder):
    for name in ("hdf5", "lost", "damaged"):
        write_with_dolfinx(folder / f"{name}.xdmf", "triangle")
    (folder / "lost.h5").unlink()
    (folder / "damaged.h5").write_text("text")
    write_with_dolfinx(folder / "untagged.xdmf", "triangle", tagged=False)
    write_with_dolfinx(folder / "same_names.xdmf", "triangle", cell_tags=True)
    write_with_dolfinx(folder / "hexahedra.xdmf", "hexahedron")
    square = write_with_dolfinx(folder / "quadrilaterals.xdmf", "quadrilateral")
    with io.VTKFile(MPI.COMM_SELF, folder / "dolfinx.pvd", "w") as file:
        file.write_mesh(square)
    with io.XDMFFile(MPI.COMM_SELF, folder / "two_meshes.xdmf", "w") as file:
        file.write_mesh(square)
        file.write_mesh(mesh.create_unit_square(MPI.COMM_SELF, 2, 2))


def write_boxes(folder):
    for kind in KINDS:
        meshio.gmsh.write(folder / f"{kind}.msh", box(kind), "2.2", binary=False)
        box(kind).write(folder / f"{kind}.vtu")
        only(box(kind), 0).write(folder / f"{kind}.xdmf")  # in HDF5 with gzip
        only(box(kind), 1, 2).write(folder / f"{kind}_facets.xdmf")
    for kind, element in ABAQUS.items():
        sample = box(kind)
        (folder / f"{kind}.inp").write_text(abaqus_deck(sample, element))
        cells, facets = only(sample, 0), only(sample, 1, 2)
        families = [0 * cells.cell_data["t"][0], -facets.cell_data["t"][0]]
        med = meshio.Mesh(
            sample.points, cells.cells + facets.cells, cell_data={"cell_tags": families}
        )
        med.point_data["point_tags"] = (sample.points[:, 0] == 0).astype(int)
        med.cell_tags, med.point_tags = {-1: ["sides", "left"], -2: ["sides"]}, {1: ["left_nodes"]}
        med.write(folder / f"{kind}.med")
    with h5py.File(folder / "quad.med", "r+") as file:  # Gmsh's family for what is in no group
        file.create_group("FAS/mesh/ELEME/bare").attrs["NUM"] = -9
    sample = box("tetra10")
    meshio.gmsh.write(folder / "binary2.msh", sample, "2.2")
    entities = np.tile([3, 2], (len(sample.points), 1))
    entities[sample.cells[1].data], entities[sample.cells[2].data] = (2, 2), (2, 1)
    sample.point_data["gmsh:dim_tags"] = entities
    meshio.gmsh.write(folder / "binary4.msh", sample, "4.1")


def write_odd_boxes(folder):
    def write(name, points=lambda x: x, cells=lambda blocks: blocks, kind="triangle", **options):
        sample = box(kind)
        sample.points, sample.cells = points(sample.points), cells(sample.cells)
        sample.write(folder / name, **options)

    write("rounded_z.vtu", lambda x: x + [0, 0, 1e-16] * np.sin(np.arange(9))[:, None])
    write("raised.vtu", lambda x: x + [0, 0, 7])
    write("upright.vtu", lambda x: x[:, [0, 2, 1]])
    write("windows.vtu", binary=False)
    (folder / "windows.vtu").write_text(
        (folder / "windows.vtu").read_text(), "utf-16", newline="\r\n"
    )
    write("one_grid.xdmf")
    for suffix in ("mesh", "meshb", "vtk"):
        sample = box("tetra")
        tags = {"medit:ref": sample.cell_data["gmsh:physical"]}
        meshio.Mesh(sample.points, sample.cells, cell_data=tags).write(folder / f"tetra.{suffix}")
    crossed = meshio.CellBlock("quad", box("quad").cells[0].data[:, [0, 1, 3, 2]])
    write("folded.vtu", cells=lambda blocks: [crossed, *blocks[1:]], kind="quad")

    sample = box("triangle")
    x, (cells, left, _) = sample.points, (block.data for block in sample.cells)
    tags = {"t": [[1, 1]]}
    meshio.Mesh(x[::-1, :2], {"line": 8 - left}, cell_data=tags).write(folder / "renumbered.xdmf")
    meshio.Mesh(x + 0.01, {"line": left}, cell_data=tags).write(folder / "moved.xdmf")
    meshio.Mesh(x, {"triangle": cells[:2], "quad": [[1, 4, 6, 2]]}).write(folder / "mixed.vtu")
    meshio.Mesh(x, {"wedge": [range(6)]}).write(folder / "prisms.vtu")
    two = {"triangle": np.vstack([cells, cells + 9]), "line": left}
    tags = {"t": [[0] * 16, [1, 1]]}
    meshio.Mesh(np.vstack([x, x + [2, 0, 0]]), two, cell_data=tags).write(folder / "apart.vtu")
    sample.cell_data["other"] = sample.cell_data["gmsh:geometrical"]
    sample.write(folder / "two_arrays.vtu")
    meshio.gmsh.write(folder / "shell.msh", SHELL, "2.2", binary=False)


def write_exodus(path):
    """Its only tag is a side set."""
    import netCDF4

    sample = box("triangle")
    meshio.Mesh(sample.points, sample.cells[:1]).write(path)
    with netCDF4.Dataset(path, "a") as file:
        file.createDimension("num_side_sets", 1)
        file.createDimension("num_side_ss1", 1)
        file.createVariable("ss_prop1", "i4", "num_side_sets")[:] = 1
        for name in ("elem_ss1", "side_ss1"):
            file.createVariable(name, "i4", "num_side_ss1")[:] = 1


def appended_vtu(is_raw, compress, word):
    """As ParaView writes it: padded offsets, several blocks, and a header encoded by itself."""
    sample, appended, tags = box("triangle"), b"", {}
    arrays = {
        "Points": sample.points.astype("f4"),
        "connectivity": np.concatenate([block.data.ravel() for block in sample.cells]).astype("i8"),
        "offsets": np.cumsum([len(cell) for block in sample.cells for cell in block.data]).astype(
            "i8"
        ),
        "types": np.array(
            [2 * len(cell) - 1 for block in sample.cells for cell in block.data], "u1"
        ),
        "tag": np.concatenate(sample.cell_data["gmsh:physical"]).astype("i4"),
    }
    for name, array in arrays.items():
        kind = {"f": "Float", "i": "Int", "u": "UInt"}[array.dtype.kind] + str(8 * array.itemsize)
        width = ' NumberOfComponents="3"' * (array.ndim > 1)
        tags[name] = (
            f'<DataArray type="{kind}" Name="{name}"{width} format="appended" '
            f'offset="{len(appended):<9}"/>'
        )
        data = array.tobytes()
        header = [len(data)]
        if compress:
            blocks = [compress(data[k : k + 50]) for k in range(0, len(data), 50)]
            header, data = [len(blocks), 50, len(data) % 50, *map(len, blocks)], b"".join(blocks)
        parts = np.array(header, word.lower()).tobytes(), data
        appended += b"".join(parts if is_raw else map(base64.b64encode, parts))
    packed = {None: "", zlib.compress: "ZLib", lzma.compress: "LZMA"}[compress]
    packed = packed and f'compressor="vtk{packed}DataCompressor"'
    text = f"""<VTKFile type="UnstructuredGrid" version="2.2" byte_order="LittleEndian"
        header_type="{word}" {packed}><UnstructuredGrid>
        <Piece NumberOfPoints="9" NumberOfCells="{len(arrays["types"])}"><PointData></PointData>
        <CellData>{tags["tag"]}</CellData><Points>{tags["Points"]}</Points>
        <Cells>{tags["connectivity"]}{tags["offsets"]}{tags["types"]}</Cells></Piece>
        </UnstructuredGrid><AppendedData encoding="{"raw" if is_raw else "base64"}">\n   _"""
    return text.encode() + appended + b"\n  </AppendedData>\n</VTKFile>\n"


def appended_files():
    files = {
        f"{encoding}_{name}.vtu": appended_vtu(encoding == "raw", compress, word)
        for encoding in ("raw", "base64")
        for name, compress, word in [
            ("plain", None, "UInt64"),
            ("short", None, "UInt32"),
            ("zlib", zlib.compress, "UInt64"),
            ("lzma", lzma.compress, "UInt32"),
        ]
    }
    files["lz4.vtu"] = files["raw_zlib.vtu"].replace(b"ZLib", b"LZ4")
    files["sections.vtu"] = files["raw_plain.vtu"].replace(b"<CellData>", b"<CellData/><CellData>")
    return files | {"cut_data.vtu": files["raw_plain.vtu"][:-50]}


def texts():
    plate = (ROOT / "meshes" / "plate.xdmf").read_text()
    first_cell = re.search(r'Format="XML">\n(.*\n)', plate)[1]
    surface = "1 0 0 0 1 1 0 0 0\n"
    return {
        "inline.xdmf": plate,
        "windows.xdmf": plate.replace("\n", "\r\n").encode("utf-8-sig"),
        "utf16.xdmf": plate.replace('"1.0"', '"1.0" encoding="UTF-16"').encode("utf-16"),
        "tabs.xdmf": plate.replace(first_cell, first_cell.replace(" ", "\t"), 1),
        "cut.xdmf": plate[:5000],
        "short.xdmf": plate.replace(first_cell, "", 1),
        "outside.xdmf": plate.replace(first_cell, "0 1 99999\n", 1),
        "fraction.xdmf": plate.replace(first_cell, "0 1 2.5\n", 1),
        "script.msh": "Point(1) = {0, 0, 0};",
        "cut.msh": GMSH_2[:-30],
        "surplus.msh": GMSH_2.replace("$Elements\n3\n", "$Elements\n2\n"),
        "version2.msh": GMSH_2,
        "version4.msh": GMSH_4,  # its surface is in no group
        "two_groups.msh": GMSH_2.replace("$Elements\n3\n", "$Elements\n4\n4 2 2 6 1 1 2 3\n"),
        "old_mac.msh": GMSH_2.replace("\n", "\r"),
        "other_tag.msh": GMSH_2.replace('1 1 "', '1 4 "').replace("1 1 2 1 1", "1 1 2 4 1"),
        "called_boundary.msh": GMSH_2.replace("left", "boundary"),
        "code_page.msh": GMSH_2.replace("left", "côté").encode("cp1252"),
        "second_group.msh": GMSH_4.replace("0 1 0 1 1 0\n", "0 1 0 2 1 8 0\n", 1),
        "partly_saved.msh": GMSH_4.replace("0 1 1 0\n1 0", "0 1 2 0\n1 0", 1).replace(
            surface, surface + "5" + surface[1:]
        ),
        "no_volume.msh": GMSH_4.replace("0 1 1 0\n1 0", "0 1 1 1\n1 0", 1).replace(
            surface, 2 * surface
        ),
        "flat.inp": FLAT_DECK,
        "surface.inp": FLAT_DECK + "*Surface, type=ELEMENT, name=Clamp\n2, S3\n",
        "neper.msh": GMSH_2 + "$NSets\n1\nx0\n2\n1\n7\n$EndNSets\n",
        "edge3.inp": CURVED_DECK,
        "including.inp": "*Heading\n*Include, input=flat.inp\n",
        "two_parts.inp": 2 * abaqus_deck(box("quad"), "CPS4"),
        "text.med": "text",
        "text.vtk": "text",
        "empty.vtu": "",
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    write_dolfinx_files(folder)
    write_boxes(folder)
    write_odd_boxes(folder)
    if importlib.util.find_spec("netCDF4"):
        write_exodus(folder / "sides.exo")
    write_files(folder, texts() | appended_files())
