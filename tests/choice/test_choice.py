"""The automatic choice, on statistics alone."""

import pytest

from dolfinx_accjacobi import Options
from dolfinx_accjacobi.choice import costs, plan
from dolfinx_accjacobi.choice.costs import Cost
from dolfinx_accjacobi.choice.plan import Plan, Run, Strategy
from dolfinx_accjacobi.runtime.machine import Machine
from dolfinx_accjacobi.system.statistics import MatrixStatistics, Shape

WARM = Machine(ranks=1, memory=2e10)
COLD = WARM._replace(start_up=costs.NUMBA_START_UP)
MULTILEVEL, DIRECT, DIAGONAL = map(Strategy, ("multilevel", "direct", "diagonal"))


def grid(side, dim, mass_share=0.0):
    """Finite differences on one rank."""
    rows = side**dim
    shape = Shape(rows, (2 * dim + 1) * rows, side ** (dim - 1))
    return MatrixStatistics(shape, shape, 0, mass_share, 1, shape.entries + 4 * rows + 30_000)


@pytest.mark.parametrize(
    ("matrix", "machine", "options", "expected"),
    [
        (grid(10, 2), WARM, {}, DIRECT),
        (grid(1_000_000, 1), WARM, {}, DIRECT),
        (grid(1000, 2), WARM, {}, MULTILEVEL),
        (grid(1000, 2)._replace(has_soft_modes=True), WARM, {}, DIRECT),
        (grid(1000, 2)._replace(has_soft_modes=True), WARM._replace(memory=1e8), {}, MULTILEVEL),
        (grid(1000, 2, mass_share=1)._replace(has_soft_modes=True), WARM, {}, DIAGONAL),
        (grid(12, 3)._replace(spread=1e6), WARM._replace(memory=1e4), {}, MULTILEVEL),
        (grid(100, 3), COLD, {}, MULTILEVEL),
        (grid(150, 2), WARM, {}, MULTILEVEL),
        (grid(150, 2), COLD, {}, DIRECT),
        (grid(150, 2), COLD._replace(memory=1e6), {}, MULTILEVEL),
        (grid(100, 3, mass_share=1), WARM, {}, DIAGONAL),
        (grid(100, 3, mass_share=0.006), WARM, {}, MULTILEVEL),
        (grid(30, 3, mass_share=1), COLD, {}, Strategy("diagonal", "petsc")),
        (grid(100, 3, mass_share=1), WARM, {"kernels": "petsc"}, Strategy("diagonal", "petsc")),
        (grid(500, 2), Machine(1, 2e10, has_jit=False, has_fused_kernels=False), {}, DIRECT),
    ],
)
def test_first_plan(matrix, machine, options, expected):
    estimates = plan.estimates_for(matrix, machine, Options(**options))
    assert plan.first_plan(estimates, machine, frozenset(), costs.USUAL_DECAY).strategy == expected


ESTIMATES = {
    DIAGONAL: Cost(1e7, 0, 1e9),
    MULTILEVEL: Cost(1e8, 0, 1e7),
    DIRECT: Cost(1e9, 2e7, 0),
    Strategy("direct", solves=100): Cost(3e9, 5e6, 0),
}


def test_a_metric_that_did_badly_is_not_taken_for_new_values():
    found = plan.first_plan(ESTIMATES, WARM, frozenset(["multilevel"]), 18)
    assert found.strategy == DIRECT and "multilevel did badly" in found.why


@pytest.mark.parametrize(
    ("current", "run", "expected"),
    [
        (MULTILEVEL, Run(iterations=10, work=1e7, rate=1.0), None),
        (MULTILEVEL, Run(iterations=9, work=1e7, rate=0.01), None),  # it has spent too little
        (MULTILEVEL, Run(iterations=30, work=1e7, rate=0.01), DIRECT),
        (MULTILEVEL, Run(iterations=30, work=1e7, rate=0.0), DIRECT),
        (MULTILEVEL, Run(iterations=30, work=1e7, rate=0.1), None),  # the end is near enough
        (DIAGONAL, Run(iterations=40, work=1e6, rate=0.001), MULTILEVEL),
        (DIRECT, Run(iterations=1000, work=2e7, rate=0.001), None),
    ],
)
def test_change_within_a_solve(current, run, expected):
    found = plan.better_plan(ESTIMATES, WARM, Plan(current, ""), run, decay=10)
    assert (found and found.strategy) == expected
    assert found is None or found.failed == {current.metric}


@pytest.mark.parametrize("rate", [1e-3, 0.01, 0.05, 0.1, 0.15, 0.2, 0.5])
def test_the_loss_against_a_factorisation_is_bounded(rate):
    current, iterations = Plan(MULTILEVEL, ""), 1
    while iterations * rate < 18 and current.strategy == MULTILEVEL:
        run, decay = Run(iterations, 1e7, rate), 18 - iterations * rate
        current = plan.better_plan(ESTIMATES, WARM, current, run, decay) or current
        iterations += 1
    factor = ESTIMATES[DIRECT].total(18)
    assert 1e8 + iterations * 1e7 + factor * (current.strategy == DIRECT) < 1.25 * factor


@pytest.mark.parametrize(
    ("matrix", "solves", "packages", "expected"),
    [
        (grid(100_000, 1), 1, WARM.packages, "petsc"),
        (grid(40, 3), 1, WARM.packages, "mumps"),
        (grid(40, 3), 100, WARM.packages, "cholmod"),
        (grid(40, 3), 100, ("petsc",), "petsc"),
    ],
)
def test_package(matrix, solves, packages, expected):
    assert costs.best_package(matrix.whole, solves, WARM._replace(packages=packages)) == expected


def test_repeated_solves_pay_for_a_factor():
    """Each loses 1.8e8 − 1.5·2e7, so the seventh passes the set-up of 1e9."""
    current, taken = Plan(MULTILEVEL, ""), []
    for _ in range(10):
        taken.append(current.strategy)
        spent = ESTIMATES[current.strategy].solving(18)
        current = plan.after_solve(ESTIMATES, current, spent, 18)
        current = plan.next_plan(ESTIMATES, WARM, current, 18)
    assert taken == [MULTILEVEL] * 7 + [DIRECT] * 3


@pytest.mark.parametrize(("spent", "expected"), [(1.8e8, 12), (2.5e9, 3), (1e12, 2)])
def test_a_loop_turns_to_the_factor_for_many_solves_but_never_in_its_second(spent, expected):
    """The k-th loss counts k/4 times: for the first row, (12·13/2 − 1)/4·1.725e8 passes 3e9."""
    current, solves = Plan(MULTILEVEL, ""), 0
    while current.strategy == MULTILEVEL:
        solves += 1
        current = plan.after_repeat(ESTIMATES, current, spent, 18, solves)
        current = plan.next_plan(ESTIMATES, WARM, current, 18)
    assert (solves, current.strategy) == (expected, Strategy("direct", solves=100))


@pytest.mark.parametrize(("columns", "expected"), [(1, MULTILEVEL), (64, DIRECT)])
def test_the_choice_knows_the_number_of_loads(columns, expected):
    estimates = plan.for_columns(ESTIMATES, columns)
    assert plan.first_plan(estimates, WARM, frozenset(), 18).strategy == expected


@pytest.mark.parametrize("ranks", [8, 64, 1024, 4096])
@pytest.mark.parametrize("dim", [2, 3])
def test_many_ranks_with_few_rows_each_take_the_hierarchy(ranks, dim):
    matrix = grid(round((3000 * ranks) ** (1 / dim)), dim)
    matrix = matrix._replace(work=(matrix.work - 30_000) / ranks + 30_000)
    estimates = plan.estimates_for(matrix, machine := WARM._replace(ranks=ranks), Options())
    taken = plan.first_plan(estimates, machine, frozenset(), costs.USUAL_DECAY).strategy
    assert taken == MULTILEVEL or (taken == DIRECT and ranks * 3000 < 50_000)


@pytest.mark.parametrize(
    ("dim", "momentum", "expected"),
    [(2, "nesterov", "condensed"), (2, "auto", "multilevel"), (3, "auto", "multilevel")],
)
def test_local_solver(dim, momentum, expected):
    matrix, options = grid(round(200_000 ** (1 / dim)), dim), Options(momentum=momentum)
    matrix = matrix._replace(interface=matrix.block.front)
    assert plan.choose_local_solver(matrix, WARM._replace(ranks=2), options) == expected
