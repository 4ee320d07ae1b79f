"""Regenerate plate.xdmf and bracket.xdmf. Needs `pip install ".[meshes]"`.

Each file holds the grid "mesh" and the facet tags "facets", as inline XML, which every
DOLFINx version reads and git can compare.
"""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import gmsh
import numpy as np

FIXED, LOADED, FREE = 1, 2, 3
CELL_NAMES = {2: "PolyLine", 3: "Triangle", 4: "Tetrahedron"}
Box = tuple[float, ...]


def plate() -> Callable[[Box], int]:
    """A 2 x 1 plate with three holes: fixed at x = 0, loaded at x = 2."""
    occ = gmsh.model.occ
    holes = [(0.5, 0.5, 0.2), (1.15, 0.3, 0.12), (1.5, 0.68, 0.15)]
    disks = [(2, occ.addDisk(x, y, 0, radius, radius)) for x, y, radius in holes]
    occ.cut([(2, occ.addRectangle(0, 0, 0, 2, 1))], disks)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.05)
    return lambda box: FIXED if box[3] < 1e-4 else LOADED if box[0] > 2 - 1e-4 else FREE


def bracket() -> Callable[[Box], int]:
    """An angle with a rib and three bolt holes: fixed at x = 0, loaded at x = 1.2."""
    occ = gmsh.model.occ
    wall, shelf = occ.addBox(0, 0, 0, 0.25, 1, 1), occ.addBox(0, 0, 0, 1.2, 1, 0.25)
    rib = occ.addWedge(0.25, 0, 0, 0.5, 0.5, 0.2)
    occ.rotate([(3, rib)], 0, 0, 0, 1, 0, 0, np.pi / 2)
    occ.translate([(3, rib)], 0, 0.6, 0.25)
    body, _ = occ.fuse([(3, wall)], [(3, shelf), (3, rib)])
    holes = [occ.addCylinder(-1, y, 0.72, 1.3, 0, 0, 0.1) for y in (0.2, 0.8)]
    holes.append(occ.addCylinder(0.97, 0.5, -1, 0, 0, 2, 0.12))
    occ.cut(body, [(3, hole) for hole in holes])
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.084)
    return lambda box: FIXED if box[3] < 1e-4 else LOADED if box[0] > 1.2 - 1e-4 else FREE


def data_item(table: np.ndarray) -> str:
    kind, digits = ("Int", "d") if table.dtype.kind == "i" else ("Float", ".10g")
    rows = "\n".join(" ".join(format(entry, digits) for entry in row) for row in table)
    shape = " ".join(map(str, table.shape))
    return f'<DataItem Dimensions="{shape}" NumberType="{kind}" Format="XML">\n{rows}\n</DataItem>'


def topology(cells: np.ndarray) -> str:
    count, corners = cells.shape
    return (
        f'<Topology TopologyType="{CELL_NAMES[corners]}" NumberOfElements="{count}" '
        f'NodesPerElement="{corners}">\n{data_item(cells)}\n</Topology>'
    )


def write(shape: Callable[[], Callable[[Box], int]], dim: int) -> None:
    gmsh.clear()
    tag_of = shape()
    gmsh.model.occ.synchronize()
    gmsh.model.mesh.generate(dim)
    gmsh.model.mesh.renumberNodes()
    numbers, coordinates, _ = gmsh.model.mesh.getNodes()
    points = coordinates.reshape(-1, 3)[np.argsort(numbers), :dim]

    def elements(dimension: int, entity: int = -1) -> np.ndarray:
        nodes = gmsh.model.mesh.getElements(dimension, entity)[2][0]
        return nodes.astype(np.int64).reshape(-1, dimension + 1) - 1

    boundary = gmsh.model.getEntities(dim - 1)
    facets = [elements(*entity) for entity in boundary]
    tags = [tag_of(gmsh.model.getBoundingBox(*entity)) for entity in boundary]
    facet_tags = np.repeat(tags, [len(part) for part in facets])[:, None]
    Path(__file__).with_name(f"{shape.__name__}.xdmf").write_text(f"""<?xml version="1.0"?>
<Xdmf Version="3.0" xmlns:xi="http://www.w3.org/2001/XInclude">
<Domain>
<Grid Name="mesh" GridType="Uniform">
{topology(elements(dim))}
<Geometry GeometryType="{"XYZ"[:dim]}">
{data_item(points)}
</Geometry>
</Grid>
<Grid Name="facets" GridType="Uniform">
<xi:include xpointer="xpointer(/Xdmf/Domain/Grid/Geometry)"/>
{topology(np.vstack(facets))}
<Attribute Name="facets" AttributeType="Scalar" Center="Cell">
{data_item(facet_tags)}
</Attribute>
</Grid>
</Domain>
</Xdmf>
""")
    print(f"{shape.__name__}: {len(points)} vertices, {len(elements(dim))} cells")


if __name__ == "__main__":
    gmsh.initialize()
    gmsh.option.setNumber("General.Terminal", 0)
    write(plate, 2)
    write(bracket, 3)
    gmsh.finalize()
