"""Runs the demos on 2 ranks, and reads what they print."""

import json
import re

from mpi4py import MPI  # noqa: F401  (the wheels need MPI loaded before DOLFINx)

import dolfinx
import pytest

from launch import launch

HAS_NEW_DOLFINX = tuple(map(int, dolfinx.__version__.split(".")[:2])) >= (0, 10)
needs_dolfinx = pytest.mark.skipif(not HAS_NEW_DOLFINX, reason="written for DOLFINx 0.10 or newer")

# One launch reads many files, and prints what each rank made of each.
_READ_ALL = """
import json, sys
from pathlib import Path
sys.path[:0] = ["demos", "demos/paper"]
from common import COMM, console
{definition}
results = dict()
for name, arguments in json.loads(sys.argv[2]).items():
    try:
        results[name] = read(Path(sys.argv[1]), *arguments)
    except console.InputError as error:
        results[name] = str(error)
console.say(json.dumps(COMM.gather(results)))
"""


def read_all(definition, folder, requests):
    """By name, the result or the complaint of `read(folder, *arguments)` in `definition`."""
    result = launch("-c", _READ_ALL.format(definition=definition), folder, json.dumps(requests))
    assert result.returncode == 0, result.stderr
    *notes, last = result.stdout.splitlines()
    first, second = json.loads(last)
    assert first == second
    return first | {"notes": notes}


def write_files(folder, files):
    for name, content in files.items():
        (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)


def output_of(script, *arguments, ranks=2):
    result = launch(f"demos/{script}", *arguments, ranks=ranks)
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
