"""The paper's experiments run small, and rank the methods as theory does."""

import re

import numpy as np
import pytest

from demo_runs import error_of, is_picture, needs_dolfinx, output_of, tables
from launch import ROOT

pytestmark = [pytest.mark.launches, pytest.mark.slow]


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


@needs_dolfinx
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


@needs_dolfinx
def test_rank_study_counts_whole_solves_and_labels_its_model(tmp_path):
    arguments = "--ranks", 1, 2, 3, "--dimension", 2, "--cells", 20, "--output", tmp_path
    text = output_of("paper/scaling.py", *arguments, ranks=3)
    rows, model, crossings = tables(text)
    counts = {(row.pop("method"), int(row.pop("ranks"))): row for row in rows}
    assert len(counts) == 5 * 3
    for (method, ranks), row in counts.items():
        iterations, reductions, messages, _ = map(int, row.values())
        if method in ("multilevel J + CG", "CG + GAMG"):
            assert iterations < 15 and (messages > 0) == (ranks > 1)
            continue
        # Each rank has at least one neighbour, and at most all others.
        assert 2 * (ranks - 1) * iterations <= messages <= ranks * (ranks - 1) * (iterations + 10)
        if method.startswith("CG"):
            assert 2 * iterations <= reductions <= 2 * iterations + 5
        elif ranks > 1:
            assert 0 < reductions < iterations / 2
    jacobi = [int(counts["CG + Jacobi", ranks]["iterations"]) for ranks in (1, 2, 3)]
    assert max(jacobi) - min(jacobi) <= 1  # the ranks change only the rounding
    assert min(jacobi) > 2 * 20  # a problem that is 1D in disguise would take a step a cell
    block = [int(counts["block J + Nesterov", ranks]["iterations"]) for ranks in (1, 2, 3)]
    assert block[0] <= 2 < block[1]  # on one rank, J is the matrix
    assert text.count("MODEL, not measured") == 2
    assert (len(model), len(crossings)) == (5, 3)
    assert is_picture(tmp_path / "paper_ranks.png")
    assert "needs mpiexec -n 3" in error_of("paper/scaling.py", *arguments)


def test_the_model_follows_its_formula(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "demos")
    monkeypatch.syspath_prepend(ROOT / "demos" / "paper")
    from crossover_model import overtakes, solve_seconds
    from network_model import Network
    from profiles import Profile, Traffic

    def run(ranks, iterations):  # 3 neighbours, 800 bytes a rank, and 1 s of work an iteration
        seconds = {"solve J": 0, "products": iterations / ranks, "other": 0}
        return Profile(iterations, seconds, 10, 0, 0, Traffic(6 * iterations, 1600, 10), 3)

    seconds = solve_seconds({4: run(4, 20), 16: run(16, 40)}, Network(0.01, 100), 64)
    assert seconds == pytest.approx(80 * (1 / 64 + 3 * 0.01) + 800 / 100 + 10 * 12 * 0.01)
    with_an_outlier = {2: run(2, 1), 4: run(4, 20), 16: run(16, 40)}
    assert solve_seconds(with_an_outlier, Network(0.01, 100), 64) == pytest.approx(seconds)
    assert overtakes({2: 1, 4: 5, 8: 1, 16: 1}, dict.fromkeys([2, 4, 8, 16], 2)) == 8
    assert overtakes({2: 1, 4: 5}, {2: 2, 4: 2}) is None
