"""Every demo runs small on 2 ranks, and the readers take good files and explain bad ones."""

import gzip
import importlib.util
import json
import re
import tarfile

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from launch import ROOT, launch

pytestmark = pytest.mark.launches

dolfinx = pytest.importorskip("dolfinx", minversion="0.10.0.dev0")
if np.issubdtype(PETSc.ScalarType, np.complexfloating):
    pytest.skip("the demos use real scalars", allow_module_level=True)

needs_gmsh = pytest.mark.skipif(not importlib.util.find_spec("gmsh"), reason="needs gmsh")


def output_of(script, *arguments):
    result = launch(f"demos/{script}", *arguments)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


def error_of(script, *arguments):
    result = launch(f"demos/{script}", *arguments, timeout=60)
    assert result.returncode != 0
    assert "Traceback" not in result.stderr
    assert result.stderr.count("error:") == 1, result.stderr
    return result.stderr


def tables(text):
    """Each printed table, as a list of dicts from heading to cell."""
    found = []
    for block in re.findall(r"(?:^\|.*\n)+", text, re.MULTILINE):
        header, _, *rows = (
            [cell.strip() for cell in line.strip("|").split("|")] for line in block.splitlines()
        )
        found.append([dict(zip(header, row, strict=True)) for row in rows])
    return found


def number_after(label, text):
    return float(re.search(rf"{label}[^:\n]*: (\S+)", text)[1])


def is_picture(path):
    return path.read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("name", "refinements"), [("poisson", 2), ("elasticity", 1)])
def test_first_demos_agree_with_cg_on_compiled_kernels(name, refinements, tmp_path):
    text = output_of(f"{name}.py", "--refine", refinements, "--output", tmp_path / "new")
    for solver in ("per-rank block J", "default"):
        iterations, _, difference, kernels, *_ = re.search(f"{solver} (.*)", text)[1].split()
        assert int(iterations) > 0
        assert 0 < float(difference) < 1e-5
        assert kernels == "fused"
    assert "<Attribute" in (tmp_path / "new" / f"{name}.xdmf").read_text()


def test_the_readmes_example_solves_its_problem(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    check = "x = V.tabulate_dof_coordinates()[:, 0]\n"
    check += "assert abs(uh.x.array - (x - x**2 / 2)).max() < 1e-4\n"
    (tmp_path / "example.py").write_text(example + check)
    result = launch(tmp_path / "example.py")
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith("Converged")


@pytest.mark.parametrize("name", ["heat", "neumann", "nonlinear"])
def test_short_demos_converge_at_second_order(name):
    coarse, fine = (output_of(f"{name}.py", "--cells", cells) for cells in (12, 24))
    ratio = number_after("L2 error", coarse) / number_after("L2 error", fine)
    assert ratio == pytest.approx(4, rel=0.1)


@pytest.mark.parametrize(("problem", "mesh"), [("poisson", "bracket"), ("elasticity", "plate")])
def test_comparison_brings_all_solvers_to_one_residual(problem, mesh, tmp_path):
    text = output_of("compare.py", "--problem", problem, "--mesh", mesh, "--output", tmp_path)
    (rows,) = tables(text)
    assert len(rows) == 6
    assert all(row["converged"] == "yes" for row in rows)
    assert all(0 < float(row["true residual"]) < 1.1e-8 for row in rows)
    iterations = {row["solver"]: int(row["iterations"]) for row in rows}
    assert iterations["CG + GAMG"] < iterations["CG + Jacobi"]
    assert iterations["AccJacobi, per-rank block J"] < iterations["AccJacobi, paper's method"]
    assert is_picture(tmp_path / f"compare_{problem}_{mesh}.png")


def test_comparison_shows_a_solver_that_gives_up(tmp_path):
    arguments = "--solvers", "paper", "cg", "--max-it", 5, "--output", tmp_path
    (rows,) = tables(output_of("compare.py", *arguments))
    assert [(row["iterations"], row["converged"][:3]) for row in rows] == [("5", "no:")] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--mesh", "meshes/plates.xdmf"], "holds: bracket.xdmf, plate.xdmf"),
        (["--mesh", "plate", "--fixed", "9"], "Its tags are: 1, 2, 3"),
        (["--refine", "-1"], "at least 0"),
    ],
)
def test_comparison_explains_bad_input(arguments, message, tmp_path):
    assert message in error_of("compare.py", *arguments, "--output", tmp_path)


def test_dominant_systems_rank_the_methods_as_the_paper_does(tmp_path):
    ((small, large),) = tables(
        output_of("paper/dominant.py", "--sizes", 100, 1000, "--output", tmp_path)
    )
    # b is the eigenvector of D⁻¹Q for 1/n, and the optimal weight is 2n/(n + 2).
    for method, eigenvalue in [("Jacobi", 1 / 100), ("weighted Jacobi", 2 / 102)]:
        expected = np.log(1e-10 * 51 / 50) / (2 * np.log(1 - eigenvalue))
        assert int(small[method]) == pytest.approx(expected, abs=2)
        assert large[method] == ">5000"
    assert int(large["accelerated + restart"]) == pytest.approx(335, rel=0.05)
    assert int(large["accelerated + restart"]) < int(large["accelerated"])
    assert is_picture(tmp_path / "paper_dominant.png")

    arguments = "--sizes", 100, "--assembled", "--output", tmp_path
    assert tables(output_of("paper/dominant.py", *arguments)) == [[small]]


@pytest.mark.parametrize("name", ["laplacians", "definite"])
def test_generated_examples_are_solved(name, tmp_path):
    (rows,) = tables(output_of(f"paper/{name}.py", "--output", tmp_path))
    assert len(rows) == 3
    assert all(int(row["CG + Jacobi"]) < int(row["accelerated Jacobi"]) for row in rows)
    assert any(int(row["accelerated Jacobi"]) < int(row["CG"]) for row in rows)
    assert is_picture(tmp_path / f"paper_{name}.png")


def test_scaling_study_counts_messages_and_reductions(tmp_path):
    text = output_of("paper/scaling.py", "--cells", 16, "--output", tmp_path)
    times, counts, projections = tables(text)
    for row in times:
        *parts, total = (float(cell) for cell in list(row.values())[1:])
        assert sum(parts) == pytest.approx(total, abs=0.05)
    for row in counts:
        assert row["iterations"] == "100"
        assert 200 <= int(row["messages"]) <= 220  # one each way in an iteration
    reductions = {row["method"]: int(row["reductions"]) for row in counts}
    assert 100 <= reductions["paper's method, fused"] <= 115
    assert 200 <= reductions["CG + block Jacobi"] <= 205
    assert 0 < reductions["diagonal J, tuned"] <= 40
    assert 1 <= float(re.search(r"load imbalance (\S+)", text)[1]) < 1.3
    assert "MODEL, not measured" in text
    assert all(float(row["10000"]) > 26 * 2e-3 for row in projections)  # the latency of the halo
    assert is_picture(tmp_path / "paper_scaling_2.png")


def matrix_file(kind, *lines):
    return "\n".join([f"%%MatrixMarket matrix {kind}", "% a comment", *lines, ""]).encode()


MATRIX = [[4, -1, 0], [-1, 3, 0], [0, 0, 2]]
LOWER = ["1 1 4", "2 1 -1", "2 2 3", "3 3 2"]
SYMMETRIC = matrix_file("coordinate real symmetric", "3 3 4", *LOWER)
GOOD_MATRICES = {
    "symmetric.mtx": SYMMETRIC,
    "general.mtx": matrix_file("coordinate real general", "3 3 5", *LOWER, "1 2 -1e0"),
    "integer.mtx": matrix_file("coordinate integer symmetric", "3 3 4", *LOWER),
    "dense.mtx": matrix_file("array real general", "3 3", *map(str, np.ravel(MATRIX))),
    "zipped.mtx.gz": gzip.compress(SYMMETRIC),
    "unzipped_by_the_browser.mtx.gz": SYMMETRIC,
    "windows.mtx": SYMMETRIC.decode().replace("\n", "\r\n").encode("utf-16"),
}
BAD_MATRICES = {
    "empty.mtx": (b"", "Missing banner"),
    "cut.mtx": (SYMMETRIC[:-6], "declares 4 entries"),
    "cut.mtx.gz": (gzip.compress(SYMMETRIC)[:-12], "ended before"),
    "comma.mtx": (SYMMETRIC.replace(b"3 3 2", b"3 3 2,5"), "line 7 is '3 3 2,5'"),
    "nan.mtx": (SYMMETRIC.replace(b"3 3 2", b"3 3 nan"), "line 7"),
    "outside.mtx": (SYMMETRIC.replace(b"3 3 2", b"4 3 2"), "out of bounds"),
    "wide.mtx": (matrix_file("coordinate real general", "1 2 1", "1 1 1"), "1 x 2"),
    "complex.mtx": (matrix_file("coordinate complex general", "1 1 1", "1 1 1 0"), "complex"),
    "twice.mtx": (matrix_file("coordinate real symmetric", "3 3 5", *LOWER, "1 2 -1"), "repeats"),
    "lower.mtx": (SYMMETRIC.replace(b"symmetric", b"general"), "not symmetric"),
    "negative.mtx": (SYMMETRIC.replace(b"3 3 2", b"3 3 -2"), "diagonal entry 3 is -2"),
    "pattern.mtx": (
        matrix_file("coordinate pattern symmetric", "2 2 3", "1 1", "2 1", "2 2"),
        "laplacians.py",
    ),
}

# One launch reads a whole folder, and prints what each rank made of each file.
READ_ALL = """
import json, sys
from pathlib import Path
sys.path[:0] = ["demos", "demos/paper"]
from common import COMM, console, meshes
from matrices import read_definite

def read_matrix(path):
    return COMM.bcast(console.on_root(lambda: read_definite(path).toarray().tolist()))

def read_mesh(path):
    fixed = {"named": "left", "whole": "boundary"}.get(path.stem, "1")
    mesh, facets = meshes.load_mesh(path, fixed, 0 if path.stem == "quadrilaterals" else 1)
    owned = int((facets < mesh.topology.index_map(1).size_local).sum())
    return [mesh.geometry.dim, mesh.topology.index_map(2).size_global, COMM.allreduce(owned)]

read, results = globals()[sys.argv[1]], {}
for path in sorted(Path(sys.argv[2]).iterdir()):
    try:
        results[path.name] = read(path)
    except console.InputError as error:
        results[path.name] = str(error)
console.say(json.dumps(COMM.gather(results)))
"""


def read_all(reader, folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    result = launch("-c", READ_ALL, reader, folder, timeout=60)
    assert result.returncode == 0, result.stderr
    first, second = json.loads(result.stdout.splitlines()[-1])
    assert first == second
    return first


@pytest.fixture(scope="module")
def matrices_read(tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("matrices"), tmp_path_factory.mktemp("archive")
    (source / "name.mtx").write_bytes(SYMMETRIC)
    (source / "name_b.mtx").write_bytes(matrix_file("array real general", "3 1", "1", "1", "1"))
    with tarfile.open(folder / "name.tar.gz", "w:gz") as archive:
        archive.add(source, "name")
    bad = {name: content for name, (content, _) in BAD_MATRICES.items()}
    return read_all("read_matrix", folder, GOOD_MATRICES | bad)


@pytest.mark.parametrize("name", [*GOOD_MATRICES, "name.tar.gz"])
def test_matrix_formats(matrices_read, name):
    assert matrices_read[name] == MATRIX


@pytest.mark.parametrize("name", BAD_MATRICES)
def test_bad_matrices_are_explained(matrices_read, name):
    assert name in matrices_read[name]
    assert BAD_MATRICES[name][1] in matrices_read[name]


def test_a_graph_ignores_weights_directions_and_loops(tmp_path):
    """Node 5 is isolated. The path on the other four has three nonzero eigenvalues."""
    (tmp_path / "simple.mtx").write_bytes(
        matrix_file("coordinate pattern symmetric", "5 5 3", "2 1", "3 2", "4 3")
    )
    edges = "1 2 7", "2 1 -7", "2 3 0.5", "4 3 1", "5 5 1"
    (tmp_path / "odd.mtx").write_bytes(matrix_file("coordinate real general", "5 5 5", *edges))
    files = tmp_path / "simple.mtx", tmp_path / "odd.mtx"
    ((simple, odd),) = tables(output_of("paper/laplacians.py", *files, "--output", tmp_path))
    assert simple == odd | {"system": "simple"}
    assert simple["CG"] == "3"


def test_experiments_explain_missing_and_indefinite_matrices(tmp_path):
    (tmp_path / "saddle.mtx").write_bytes(SYMMETRIC.replace(b"2 1 -1", b"2 1 -9"))
    for name, message in [("sadle.mtx", "holds: saddle.mtx"), ("saddle.mtx", "definite")]:
        assert message in error_of("paper/definite.py", tmp_path / name, "--output", tmp_path)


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


def write_square(path, cell_type, tagged=True):
    """A 4 x 4 square in XDMF with HDF5 data, whose left edge has the tag 1."""
    from dolfinx import io, mesh

    square = mesh.create_unit_square(MPI.COMM_SELF, 4, 4, mesh.CellType[cell_type])
    square.name = "any name"
    square.topology.create_connectivity(1, 2)
    left = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 0))
    with io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
        file.write_mesh(square)
        if tagged:
            file.write_meshtags(mesh.meshtags(square, 1, np.sort(left), 1), square.geometry)


@pytest.fixture(scope="module")
def meshes_read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("meshes")
    for name in ("hdf5", "lost", "damaged"):
        write_square(folder / f"{name}.xdmf", "triangle")
    for name in ("untagged", "whole"):
        write_square(folder / f"{name}.xdmf", "triangle", tagged=False)
    for name in ("quadrilaterals", "unrefinable"):
        write_square(folder / f"{name}.xdmf", "quadrilateral")
    (folder / "lost.h5").unlink()
    plate = (ROOT / "meshes" / "plate.xdmf").read_text()
    first_cell = re.search(r'Format="XML">\n(.*\n)', plate)[1]
    files = {
        "damaged.h5": "text",
        "inline.xdmf": plate,
        "windows.xdmf": plate.replace("\n", "\r\n").encode("utf-8-sig"),
        "tabs.xdmf": plate.replace(first_cell, first_cell.replace(" ", "\t"), 1),
        "cut.xdmf": plate[:5000],
        "short.xdmf": plate.replace(first_cell, "", 1),
        "outside.xdmf": plate.replace(first_cell, "0 1 99999\n", 1),
        "fraction.xdmf": plate.replace(first_cell, "0 1 2.5\n", 1),
        "script.msh": "Point(1) = {0, 0, 0};",
        "cut.msh": GMSH_2[:-30],
        "version2.msh": GMSH_2,
        "version4.msh": GMSH_4,
        "two_groups.msh": GMSH_2.replace("$Elements\n3\n", "$Elements\n4\n4 2 2 6 1 1 2 3\n"),
        "named.msh": GMSH_2,
        "old_mac.msh": GMSH_2.replace("\n", "\r"),
        "other_tag.msh": GMSH_2.replace('1 1 "', '1 4 "').replace("1 1 2 1 1", "1 1 2 4 1"),
    }
    return read_all("read_mesh", folder, files)


@pytest.mark.parametrize(
    ("name", "cells", "fixed_facets"),
    [
        ("hdf5.xdmf", 128, 8),
        ("whole.xdmf", 128, 32),
        ("quadrilaterals.xdmf", 16, 4),
        *(
            pytest.param(f"{name}.msh", 8, 2, marks=needs_gmsh)
            for name in ("version2", "version4", "two_groups", "named", "old_mac")
        ),
    ],
)
def test_mesh_formats(meshes_read, name, cells, fixed_facets):
    assert meshes_read[name] == [2, cells, fixed_facets]


@pytest.mark.parametrize("name", ["inline.xdmf", "windows.xdmf", "tabs.xdmf"])
def test_inline_meshes(meshes_read, name):
    plate = (ROOT / "meshes" / "plate.xdmf").read_text()
    cells = int(re.search(r'NumberOfElements="(\d+)"', plate)[1])
    assert meshes_read[name] == [2, 4 * cells, 40]


@pytest.mark.parametrize(
    ("name", "message"),
    [
        ("hdf5.h5", "The known kinds are: .xdmf"),
        ("lost.xdmf", "keeps its data in lost.h5"),
        ("damaged.xdmf", "not an HDF5 file"),
        ("untagged.xdmf", "Its tags are: none"),
        ("unrefinable.xdmf", "--refine 0"),
        ("cut.xdmf", "not valid XML"),
        ("short.xdmf", "declares"),
        ("outside.xdmf", "vertex outside 0 to 983"),
        ("fraction.xdmf", "DOLFINx cannot read"),
        ("script.msh", "does not start with $MeshFormat"),
        ("cut.msh", "cut short"),
        ("other_tag.msh", "4 (left)" if importlib.util.find_spec("gmsh") else "pip install gmsh"),
    ],
)
def test_bad_meshes_are_explained(meshes_read, name, message):
    assert message in meshes_read[name]
