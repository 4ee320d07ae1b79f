"""Matrix Market files give the right matrix, or a message that names the fault, on all ranks."""

import gzip
import tarfile

import numpy as np
import pytest

from demo_runs import error_of, output_of, read_all, tables, write_files

pytestmark = pytest.mark.launches

READ = """
from matrices import read_definite

def read(folder, name):
    return COMM.bcast(console.on_root(lambda: read_definite(folder / name).toarray().tolist()))
"""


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
    "pasted.mtx": SYMMETRIC.decode().replace(" ", "\N{NO-BREAK SPACE}"),
    "double.mtx": SYMMETRIC.replace(b"real", b"double"),
    "capitals.mtx": SYMMETRIC.replace(b"coordinate real symmetric", b"COORDINATE Double SYMMETRIC"),
    "spaced.mtx": SYMMETRIC.replace(b"2 1 -1\n", b"\n \t2\t1  -1 \n% a remark\n\n"),
    "dense_fortran.mtx": matrix_file(
        "array real symmetric", "3 3", "+4.", "-1D0", "0", ".3d1", "0", "0.2+001"
    ),
}
SPELLINGS = {
    "+2.0": 2,
    "2.0D+00": 2,
    "+.25d1": 2.5,
    "25.E-1": 2.5,
    "2e+3": 2000,
    "0.1000-100": 1e-101,
    "0.2500+101": 2.5e100,
}
NO_NUMBERS = ["2-1", "2.0-1", "2.0e", "1.2.3", "2.0D", "++2", "2 5", "1_0", "0x2", "."]
BAD_MATRICES = {
    "empty.mtx": (b"", "Missing banner"),
    "cut.mtx": (SYMMETRIC[:-6], "declares 4 entries, but holds 3"),
    "cut.mtx.gz": (gzip.compress(SYMMETRIC)[:-12], "ended before"),
    "comma.mtx": (SYMMETRIC.replace(b"3 3 2", b"3 3 2,5"), "line 7 is '3 3 2,5'"),
    "nan.mtx": (SYMMETRIC.replace(b"3 3 2", b"3 3 nan"), "line 7"),
    "outside.mtx": (SYMMETRIC.replace(b"3 3 2", b"4 3 2"), "index"),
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


@pytest.fixture(scope="module")
def matrices_read(tmp_path_factory):
    folder, source = tmp_path_factory.mktemp("matrices"), tmp_path_factory.mktemp("archive")
    (source / "name.mtx").write_bytes(SYMMETRIC)
    (source / "name_b.mtx").write_bytes(matrix_file("array real general", "3 1", "1", "1", "1"))
    with tarfile.open(folder / "name.tar.gz", "w:gz") as archive:
        archive.add(source, "name")
    bad = {name: content for name, (content, _) in BAD_MATRICES.items()}
    spelt = {
        f"value_{value}.mtx": SYMMETRIC.replace(b"3 3 2", f"3 3 {value}".encode())
        for value in (*SPELLINGS, *NO_NUMBERS)
    }
    write_files(folder, GOOD_MATRICES | bad | spelt)
    return read_all(READ, folder, {path.name: [path.name] for path in folder.iterdir()})


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings_of_numbers(matrices_read, spelling):
    assert matrices_read[f"value_{spelling}.mtx"] == [*MATRIX[:2], [0, 0, SPELLINGS[spelling]]]


@pytest.mark.parametrize("spelling", NO_NUMBERS)
def test_what_is_no_number_is_refused(matrices_read, spelling):
    assert f"line 7 is '3 3 {spelling}'" in matrices_read[f"value_{spelling}.mtx"]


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
