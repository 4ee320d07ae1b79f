"""Small meshes of the unit square and cube, whose side x = 0 has the tag 1 and the name "left"."""

import itertools

import meshio
import numpy as np

# VTK's cells. A node lies in the middle of the corners that its digits name.
_SQUARE = [(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0)]
_CUBE = np.array(_SQUARE + [(x, y, 1) for x, y, _ in _SQUARE])
_HEXAHEDRON = "0 1 2 3 4 5 6 7 01 12 23 30 45 56 67 74 04 15 26 37 07 16 05 27 02 46 06"
_NODES = {"line": "0 1 01", "triangle": "0 1 2 01 12 20", "quad": "0 1 2 3 01 12 23 30 02"}
_NODES |= {"tetra": "0 1 2 3 01 12 20 03 13 23", "hexahedron": _HEXAHEDRON}
# The corners of the cells that fill a box, and of their facets on its sides x = 0 and x = 1.
_PIECES = {
    "triangle": ("012 023", "03", "12"),
    "quad": ("0123", "03", "12"),
    "tetra": ("0126 0156 0326 0376 0456 0476", "037 047", "126 156"),
    "hexahedron": ("01234567", "0374", "1265"),
}
# For each type its number of nodes, and the type of its facets.
TYPES = {
    "line": (2, None),
    "line3": (3, None),
    "triangle": (3, "line"),
    "triangle6": (6, "line3"),
    "quad": (4, "line"),
    "quad8": (8, "line3"),
    "quad9": (9, "line3"),
    "tetra": (4, "triangle"),
    "tetra10": (10, "triangle6"),
    "hexahedron": (8, "quad"),
    "hexahedron20": (20, "quad8"),
    "hexahedron27": (27, "quad9"),
}
KINDS = [kind for kind in TYPES if not kind.startswith("line")]
ABAQUS = {"triangle6": "CPS6M", "quad": "CPE4R", "tetra10": "C3D10", "hexahedron20": "DC3D20"}


def box(kind):
    """Two boxes along each axis. The tag 2 is on x = 1, and the cells have the tag 1 too.

    Cells of the second order are sheared by y += x², z += xy + y², which they follow exactly.
    """
    shape = kind.rstrip("0123456789")
    dim, numbers = 2 if shape in ("triangle", "quad") else 3, {}
    origins = list(itertools.product([0, 1], [0, 1], range(dim - 1)))

    def cells(kind, pieces, origins):
        nodes = _NODES[kind.rstrip("0123456789")].split()[: TYPES[kind][0]]
        rows = []
        for origin, piece in itertools.product(origins, pieces.split()):
            corners = (_CUBE[list(map(int, piece))] + origin) / 2
            places = (tuple(corners[list(map(int, node))].mean(axis=0)) for node in nodes)
            rows.append([numbers.setdefault(place, len(numbers)) for place in places])
        return kind, np.array(rows)

    inside, *sides = _PIECES[shape]
    blocks = [cells(kind, inside, origins)]
    for x, side in enumerate(sides):
        blocks.append(cells(TYPES[kind][1], side, [o for o in origins if o[0] == x]))
    x, y, z = np.array(list(numbers)).T
    if kind != shape:
        y, z = y + x**2, z + (x * y + y**2) * (dim == 3)
    tags = [np.full(len(rows), tag) for (_, rows), tag in zip(blocks, (1, 1, 2), strict=True)]
    return meshio.Mesh(
        np.column_stack([x, y, z]),
        blocks,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": [3 - tag for tag in tags]},
        field_data={"left": np.array([1, dim - 1])},
    )


def only(mesh, *blocks):
    """The mesh with these of its blocks, joined into one, as people prepare XDMF for DOLFINx."""
    rows = np.vstack([mesh.cells[block].data for block in blocks])
    tags = np.concatenate([mesh.cell_data["gmsh:physical"][block] for block in blocks])
    return meshio.Mesh(mesh.points, [(mesh.cells[blocks[0]].type, rows)], cell_data={"t": [tags]})


def numbered(rows, first=1):
    return "\n".join(", ".join(map(str, [n, *row])) for n, row in enumerate(rows.tolist(), first))


def abaqus_deck(mesh, element):
    """As Abaqus/CAE writes it: a part, its instance, a reference point, and a set of nodes."""
    left = ", ".join(map(str, np.unique(mesh.cells[1].data) + 1))
    nodes = numbered(mesh.points).replace("\n", "\n** a comment\n", 1)
    return f"""*Heading
*Part, name=Box
*Node
{nodes}
*Element, type={element}
{numbered(mesh.cells[0].data + 1)}
*End Part
*Assembly, name=Assembly
*Instance, name=Box-1, part=Box
*End Instance
*Node
1, 9., 9., 9.
*Nset, nset=Point
1,
*Nset, nset=Left, instance=Box-1
{left}
*End Assembly
"""


GMSH_2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
1
1 1 "left"
$EndPhysicalNames
$Nodes
4
1 0 0 0
2 1 0 0
3 1 1 0
7 0 1 0
$EndNodes
$Elements
3
1 1 2 1 1 1 7
2 2 2 5 1 1 2 3
3 2 2 5 1 1 3 7
$EndElements
"""
GMSH_4 = """$MeshFormat
4.1 0 8
$EndMeshFormat
$Entities
0 1 1 0
1 0 0 0 0 1 0 1 1 0
1 0 0 0 1 1 0 0 0
$EndEntities
$Nodes
1 4 1 4
2 1 0 4
1 2 3 4
0 0 0 1 0 0 1 1 0 0 1 0
$EndNodes
$Elements
2 3 1 3
1 1 1 1
1 1 4
2 1 2 2
2 1 2 3
3 1 3 4
$EndElements
"""


# A tetrahedron's four faces, which is what Gmsh saves if only they are in a physical group.
SHELL = meshio.Mesh(
    np.vstack([np.zeros(3), np.eye(3)]),
    [("triangle", list(itertools.combinations(range(4), 3)))],
    cell_data={"gmsh:physical": [[1] * 4], "gmsh:geometrical": [[1] * 4]},
)
# A triangle of the second order, whose side x = 0 is an element too.
CURVED_DECK = """*NODE
1, 0, 0
2, 2, 0
3, 0, 1
4, 1, 0
5, 1, .5
6, 0, .5
*ELEMENT, TYPE=T3D3, ELSET=LEFT
1, 1, 6, 3
*ELEMENT, TYPE=CPS6
2, 1, 2, 3, 4, 5, 6
"""
# The unit square, with its side x = 0 as a set in each way that a deck allows.
FLAT_DECK = """*NODE, NSET=ALL
1, 0., 0.
2, 1.0D+00
*NODE
7, 0., 1.
3, 1., 1.
*ELEMENT, TYPE=cpe3
1, 1, 2, 3
** a comment
2, 1, 3, 7
*ELEMENT, TYPE=T2D2, ELSET=EDGE
3, 1, 7
*ELSET, ELSET=NUMBERED, GENERATE
3, 3
*NSET, NSET=CORNER
1
*NSET, NSET=SIDE
CORNER
*NSET, NSET=SIDE
7,
"""
