"""What the hierarchy sends on 8 ranks, by the counts of `demos/scaling.py`."""

import pytest

from algebra import needs_real
from demo_runs import error_of, needs_dolfinx, output_of, tables

pytestmark = [pytest.mark.launches, pytest.mark.slow, needs_dolfinx, needs_real]


def number(text):
    return float(text.replace(",", ""))


@pytest.mark.parametrize(("problem", "dim"), [("poisson", 3), ("elasticity", 2)])
def test_eight_ranks_keep_the_iterations_and_send_little(problem, dim):
    words = f"--problem {problem} --dimension {dim} --unknowns-per-rank 8000 --repeats 1"
    words += " --metric multilevel"
    text = output_of(
        "scaling.py", *words.split(), "--ranks", 1, 8, "--studies", "strong", "--peers", ranks=8
    )
    (alone, many), (_, traffic) = tables(text)
    assert alone["our metric"] == many["our metric"] == "multilevel"
    assert number(many["our iterations"]) <= 1.25 * number(alone["our iterations"])
    halo = number(traffic["messages in MatMult"])
    assert 0 < number(traffic["messages in an iteration"]) <= 30 * halo
    assert number(traffic["bytes in an iteration"]) <= 10 * number(traffic["bytes in MatMult"])
    assert number(traffic["collectives in an iteration"]) <= 3
    assert number(traffic["messages in set-up"]) <= 150 * halo
    assert number(traffic["collectives in set-up"]) <= 120


def test_one_command_gives_strong_and_weak_scaling():
    text = output_of("scaling.py", "--unknowns-per-rank", 2000, "--repeats", 1)
    strong, _, weak, _ = tables(text)
    assert [row["ranks"] for row in strong] == [row["ranks"] for row in weak] == ["1", "2"]
    assert strong[0]["unknowns"] == strong[1]["unknowns"] == weak[1]["unknowns"]
    assert number(weak[0]["unknowns"]) == pytest.approx(2000, rel=0.15)
    assert all(
        0 < number(row["GAMG iterations"]) < number(row["Jacobi iterations"]) for row in weak
    )
    assert "needs mpiexec -n 3" in error_of("scaling.py", "--ranks", 3)
