"""The automatic choice, on statistics alone."""

import pytest

from dolfinx_accjacobi.choice import costs, plan
from dolfinx_accjacobi.choice.costs import Cost
from dolfinx_accjacobi.choice.plan import Plan
from dolfinx_accjacobi.runtime.machine import Machine
from dolfinx_accjacobi.system.statistics import MatrixStatistics, Shape

MACHINE = Machine(ranks=1, memory=2e10)
STIFF, EASY, MANY = 1e-5, 0.25, "direct for many"


def grid(side, dim):
    """Finite differences on one rank."""
    rows = side**dim
    shape = Shape(rows, (2 * dim + 1) * rows, side ** (dim - 1))
    return MatrixStatistics(shape, shape, 0, 1, shape.entries + 4 * rows + 30_000)


def first(matrix, eigenvalue, machine=MACHINE, kernels="auto", is_cold=False, columns=1):
    found = Plan(plan.estimates_for(matrix, machine, kernels))
    found.start_up = costs.NUMBA_START_UP * is_cold
    found.bound_trials(eigenvalue)
    found.begin(costs.USUAL_DECAY, columns)
    return found.strategy


SOFT = grid(1000, 2)._replace(has_soft_modes=True)
INTERPRETED = Machine(1, 2e10, has_jit=False, has_fused_kernels=False)


@pytest.mark.parametrize(
    ("matrix", "eigenvalue", "others", "expected"),
    [
        (grid(10, 2), EASY, {}, "direct"),
        (grid(1_000_000, 1), STIFF, {}, "direct"),
        (grid(1000, 2), STIFF, {}, "multilevel"),
        (SOFT, 1e-9, {}, "direct"),
        (SOFT, 1e-9, {"machine": MACHINE._replace(memory=1e8)}, "multilevel"),
        (SOFT, EASY, {}, "sgs"),
        (grid(100, 3), STIFF, {"is_cold": True}, "multilevel"),
        (grid(250, 2), STIFF, {}, "multilevel"),
        (grid(250, 2), STIFF, {"is_cold": True}, "direct"),
        (
            grid(150, 2),
            STIFF,
            {"is_cold": True, "machine": MACHINE._replace(memory=1e6)},
            "multilevel",
        ),
        (grid(100, 3), EASY, {}, "sgs"),
        (grid(30, 3), EASY, {"is_cold": True}, "jacobi"),
        (grid(100, 3), EASY, {"kernels": "petsc"}, "jacobi"),
        (grid(500, 2), STIFF, {"machine": INTERPRETED}, "direct"),
    ],
)
def test_first_plan(matrix, eigenvalue, others, expected):
    assert first(matrix, eigenvalue, **others) == expected


def running(strategy, without=()):
    estimates = {
        "sgs": Cost(0, 0, 0, 1e6),
        "multilevel": Cost(1e8, 5e7, 0, 1e7),
        "direct": Cost(1e9, 4e8, 2e7, 0),
        MANY: Cost(3e9, 2e9, 5e6, 0),
    }
    found = Plan({name: cost for name, cost in estimates.items() if name not in without})
    if strategy:
        found.change_to(strategy, "")
    return found


@pytest.mark.parametrize(
    ("current", "steps", "work", "rate", "expected"),
    [
        ("multilevel", 10, 1e7, 1.0, "multilevel"),
        ("multilevel", 9, 1e7, 0.01, "multilevel"),  # it has spent too little
        ("multilevel", 30, 1e7, 0.01, "direct"),
        ("multilevel", 30, 1e7, 0.0, "direct"),
        ("multilevel", 30, 1e7, 0.1, "multilevel"),  # the end is near enough
        ("sgs", 1, 3e6, 0.01, "sgs"),
        ("sgs", 2, 3e6, 0.01, "multilevel"),  # a trial is given up without patience
        ("sgs", 2, 3e6, 0.5, "sgs"),
        ("direct", 1000, 2e7, 0.001, "direct"),
    ],
)
def test_change_within_a_solve(current, steps, work, rate, expected):
    found = running(current)
    assert found.reconsider(steps, work, rate, decay=10, columns=1) == (expected != current)
    assert found.strategy == expected and (current in found.costs) == (expected == current)


@pytest.mark.parametrize("rate", [1e-3, 0.01, 0.05, 0.1, 0.15, 0.2, 0.5])
def test_the_loss_against_a_factorisation_is_bounded(rate):
    found, steps = running("multilevel"), 1
    while steps * rate < 18 and not found.reconsider(steps, 1e7, rate, 18 - steps * rate, 1):
        steps += 1
    factor = found.costs["direct"].total(18)
    assert 1e8 + steps * 1e7 + factor * (found.strategy == "direct") < 1.25 * factor


@pytest.mark.parametrize(
    ("matrix", "solves", "packages", "expected"),
    [
        (grid(100_000, 1), 1, MACHINE.packages, "petsc"),
        (grid(40, 3), 1, MACHINE.packages, "cholmod"),
        (grid(40, 3), 1, ("petsc", "mumps"), "mumps"),
        (grid(40, 3), 100, MACHINE.packages, "cholmod"),
        (grid(40, 3), 100, ("petsc",), "petsc"),
    ],
)
def test_package(matrix, solves, packages, expected):
    assert costs.best_package(matrix.whole, solves, MACHINE._replace(packages=packages)) == expected


def solves_until_a_change(found, work, has_new_values):
    for solves in range(1, 100):
        found.finish(work, 0, 18)
        found.has_new_values = has_new_values
        found.begin(18)
        if found.strategy != "multilevel":
            return solves, found.strategy
    return None


@pytest.mark.parametrize(("side", "expected"), [(20, "sgs"), (100, "diagonal")])
def test_a_loop_of_easy_solves_pays_for_the_compact_copy_if_it_is_large(side, expected):
    found = Plan(plan.estimates_for(matrix := grid(side, 3), MACHINE, "auto"))
    for _ in range(20):
        found.begin(10)
        found.finish(found.costs[found.strategy].per_decay * 10, 0, 10)
    assert found.strategy == expected and first(matrix, EASY) == "sgs"


def test_a_loop_turns_to_the_factor_for_many_solves():
    """The k-th loss counts k/4 times, so after 11 solves 65/4·1.725e8 and one more pass 3e9."""
    assert solves_until_a_change(running("multilevel"), 1.8e8, False) == (12, MANY)
    assert solves_until_a_change(running("multilevel"), 1e6, False) is None


@pytest.mark.parametrize(("work", "expected"), [(6e8, (4, "direct")), (3e8, None)])
def test_a_sequence_of_matrices_counts_the_ordering_once(work, expected):
    """With new values a factor takes 4.2e8, and its first 1.02e9.

    A solve of 6.5e8 loses 2.3e8, and after the fourth 9/4 of that have paid for the difference.
    """
    assert solves_until_a_change(running("multilevel"), work, True) == expected


def test_a_factor_that_a_loop_has_paid_for_gives_way_to_new_values():
    assert solves_until_a_change(found := running("multilevel"), 1.8e8, False)
    found.has_new_values = True
    found.begin(18)
    assert found.strategy == "multilevel"


@pytest.mark.parametrize(("columns", "expected"), [(1, "multilevel"), (64, "direct")])
def test_the_choice_knows_the_number_of_loads(columns, expected):
    found = running("", without=["sgs", MANY])
    found.begin(18, columns)
    assert found.strategy == expected


@pytest.mark.parametrize("ranks", [8, 64, 1024, 4096])
@pytest.mark.parametrize("dim", [2, 3])
def test_many_ranks_with_few_rows_each_take_the_hierarchy(ranks, dim):
    matrix = grid(round((3000 * ranks) ** (1 / dim)), dim)
    matrix = matrix._replace(work=(matrix.work - 30_000) / ranks + 30_000)
    taken = first(matrix, STIFF, MACHINE._replace(ranks=ranks))
    assert taken == "multilevel" or (taken == "direct" and ranks * 3000 < 50_000)


@pytest.mark.parametrize(
    ("dim", "by_cg", "expected"),
    [(2, False, "condensed"), (2, True, "multilevel"), (3, True, "multilevel")],
)
def test_local_solver(dim, by_cg, expected):
    matrix = grid(round(200_000 ** (1 / dim)), dim)
    matrix = matrix._replace(interface=matrix.block.front)
    assert costs.local_solver(matrix, MACHINE._replace(ranks=2), by_cg) == expected
