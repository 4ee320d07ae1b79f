"""The benchmarks keep working, and their tables do their sums right. No time is judged here."""

import json
import os
import re
import subprocess
import sys

from mpi4py import MPI  # noqa: F401  (the wheels need MPI loaded before PETSc)

import pytest
from petsc4py import PETSc

from algebra import needs_real
from forms import needs_block_forms
from launch import ROOT

HAS_HYPRE = PETSc.Sys.hasExternalPackage("hypre")
pytestmark = [needs_real, pytest.mark.launches, pytest.mark.slow]


def benchmark(script, words, *paths):
    command = [sys.executable, ROOT / "benchmarks" / script, *words.split(), *paths]
    # os.environ lacks what MPI_Init added to this process, which would confuse mpiexec.
    result = subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=600)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result.stdout


def quick(script, words, folder):
    path = folder / "results.jsonl"
    output = benchmark(script, f"--quick {words} --output", path)
    return output, [json.loads(line) for line in path.read_text().splitlines()]


def test_ours_solves_every_case(tmp_path):
    output, runs = quick("run.py", "--ranks 1 --solvers default mumps", tmp_path)
    assert not [run for run in runs if run["status"] == "failed"]
    ours = [run for run in runs if run["solver"] == "default"]
    assert len(ours) == 23 and "| 1 | 23 of 23 |" in output
    for run in ours:
        assert run["error"] <= 1e-6 and {"again", "changed"} <= run.keys(), run


def test_ours_and_ams_solve_the_hard_cases(tmp_path):
    words = "--mode hard --ranks 1 --solvers default cg+ams --patience inf"
    _, runs = quick("run.py", words, tmp_path)
    assert len(runs) == 15 + 2 * HAS_HYPRE
    assert all(run["status"] == "solved" for run in runs), runs


def test_every_peer_solves_old_and_new_values_if_given_time(tmp_path):
    words = "--ranks 1 --cases square elasticity --patience inf --changed all"
    _, runs = quick("run.py", words, tmp_path)
    assert {run["solver"] for run in runs} >= {"cg+jacobi", "cg+icc", "cg+gamg", "mumps"}
    ours = {run["case"]: run["error"] for run in runs if run["solver"] == "default"}
    for run in runs:  # MUMPS among them shows that the exact solution is right
        assert run["error"] <= max(ours[run["case"]], 1e-8) <= 1e-6 and "changed" in run, run


def test_two_ranks_give_up_on_a_peer_together(tmp_path):
    output, runs = quick("run.py", "--ranks 2 --cases dg --patience 0", tmp_path)
    statuses = {run["solver"]: run["status"] for run in runs}
    assert statuses.pop("default") == "solved" and statuses.pop("mumps") == "skipped"
    assert set(statuses.values()) == {"abandoned"} and "analysis predicts" in output


def test_block_mode_runs_nesterov_in_two_dimensions_only(tmp_path):
    output, runs = quick("run.py", "--mode block --cases square-100k cube-300k", tmp_path)
    assert len(runs) == 5 + 4 + 2 * HAS_HYPRE and all(run["error"] <= 1e-6 for run in runs)
    assert [run["case"] for run in runs if run.get("momentum") == "nesterov"] == ["square-100k"]
    assert "block J beside KSPCG" in output


def test_tables_take_medians_and_mark_bounds(tmp_path):
    timings = [
        *[("square", "default", "solved", seconds) for seconds in (1, 2, 9)],
        *[("square", "cg+gamg", "solved", seconds) for seconds in (3, 4, 5)],
        ("square", "cg+jacobi", "abandoned", 3.1),  # for the first of those three
        ("square", "cg+icc", "failed", 1),
        ("cube", "default", "solved", 1),
        ("cube", "cg+gamg", "abandoned", 8),
    ]
    facts = {"dolfinx": "0", "ranks": 1, "unknowns": 10, "bandwidth": 1e9}
    job = {"job": "heat", "ranks": 2, "sooner": [0.5, False], "unknowns": "9"}
    job |= {"ours": "3", "peer": "ICC, last"}
    keys, path = ("case", "solver", "status", "total"), tmp_path / "results.jsonl"
    runs = [facts | dict(zip(keys, timing, strict=True)) for timing in timings]
    path.write_text("\n".join(map(json.dumps, runs)))
    output = benchmark("run.py", "--tables", path)
    assert "| 2 | > 3.1 | failed | 4 | 2.00 |" in output and "| – | > 8 | > 8.00 |" in output
    assert "| 1 | 2 of 23 | > 4.00 | 2.00 (square) |" in output
    path.write_text(f"{path.read_text()}\n{json.dumps(job)}")
    assert "Drew 3 ratios" in benchmark("picture.py", "--output", tmp_path / "speed.png", path)
    assert "| heat | 9 | 3.00 | ICC | – | **0.50** |" in benchmark("summary.py", "", path)


def test_whole_scripts_give_the_answers_of_dolfinx(tmp_path):
    words = "--ranks 2 --scripts 3d-100 heat --solvers mumps cg+icc --patience inf"
    _, records = quick("scripts.py", words, tmp_path)
    assert [record["unknowns"] for record in records] == [125, 100, 100]
    assert all(max(record["differences"]) < 1e-5 for record in records)


@needs_block_forms
def test_newton_takes_as_many_steps_with_every_solver():
    tables = benchmark("newton.py", "--quick").split("unknowns")[1:]
    assert len(tables) == 2
    for table in tables:
        steps = [int(count) for count in re.findall(r"^\| \w+ \| (\d+) ", table, re.MULTILINE)]
        assert len(steps) == 3 + HAS_HYPRE and max(steps) - min(steps) <= 1


@needs_block_forms
def test_every_peer_finishes_every_kind_of_job_with_our_answer():
    jobs = ["heat", "newmark", "loads", "simp", "eigenmodes", "wave", "filter"]
    output = benchmark("jobs.py", f"--quick --repeats 1 --patience inf --jobs {' '.join(jobs)}")
    assert ">" not in output and all(f"{job}: MUMPS" in output for job in jobs)


@needs_block_forms
def test_a_peer_reaches_our_error_in_every_cheap_solve(tmp_path):
    _, records = quick("cheap.py", "--repeats 1", tmp_path)
    assert len(records) == 16
    for record in records:
        assert record["peer"] and float(record["error"]) < 1e-4, record


@needs_block_forms
def test_ours_solves_every_bounded_case(tmp_path):
    _, rows = quick("bounded.py", "--repeats 1", tmp_path)
    assert len(rows) == 7 and all(float(row["ours"]) < float("inf") for row in rows)
