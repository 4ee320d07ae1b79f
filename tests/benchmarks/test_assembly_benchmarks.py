"""The benchmarks of assembly and of whole solids keep working. No time is judged here."""

import json
import os
import subprocess
import sys

import pytest

from algebra import needs_real
from forms import needs_block_forms
from launch import ROOT

pytestmark = [needs_real, needs_block_forms, pytest.mark.launches]


def benchmark(script, *words):
    command = [sys.executable, ROOT / "benchmarks" / script, *words]
    # os.environ lacks what MPI_Init added to this process, which would confuse mpiexec.
    result = subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result.stdout


@pytest.mark.slow
def test_every_form_gives_the_matrix_of_dolfinx():
    assert benchmark("assembly.py", "--quick", "--ranks", "2").count("| yes (") == 12


@pytest.mark.slow
def test_every_solid_gives_the_answer_of_dolfinx(tmp_path):
    words = "--quick --solids --ranks 2 --patience inf --output"
    output = benchmark("scripts.py", *words.split(), tmp_path / "results.jsonl")
    assert output.count("| yes (") == 4 and "| 2 | 4 |" in output


def test_the_mean_takes_the_best_peer_of_each_solid(tmp_path):
    timings = [("topology", 1, 9), ("topology", 1, 2), ("fracture", 1, 8), ("heat", 1, 50)]
    facts = {"unknowns": 1, "solver": "any", "ranks": 1, "stopped": None, "differences": []}
    records = [facts | {"script": s, "ours": [o], "theirs": [t]} for s, o, t in timings]
    path = tmp_path / "results.jsonl"
    path.write_text("\n".join(map(json.dumps, records)))
    assert "| 1 | 2 | 4.00 |" in benchmark("scripts.py", "--tables", path)
