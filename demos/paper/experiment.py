"""The paper's protocol: start from zero, and stop by the gap in f(x) = ½xᵀQx − bᵀx."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401  (the wheels need MPI loaded before PETSc)

from petsc4py import PETSc

import dolfinx_accjacobi as aj
from common import console, plots
from common.solvers import cg_options, new_ksp

TOLERANCE, MAX_ITERATIONS = 1e-10, 5000


@dataclass(frozen=True)
class System:
    name: str
    matrix: PETSc.Mat
    solution: PETSc.Vec


class Gaps:
    """The values of |f(x) − f*| / (1 + |f*|) along one run."""

    def __init__(self, system: System) -> None:
        self._system, self.rhs = system, system.matrix * system.solution
        self._error, self._image = system.matrix.createVecs()
        optimum = abs(self.rhs.dot(system.solution)) / 2
        self._scale = 1 + optimum
        self.values = [optimum / self._scale]

    def record(self, _iteration: int, x: PETSc.Vec) -> bool:
        # f(x) − f* is half the energy of the error, and that form suffers no cancellation.
        self._error.waxpy(-1.0, self._system.solution, x)
        self._system.matrix.mult(self._error, self._image)
        self.values.append(abs(self._error.dot(self._image)) / 2 / self._scale)
        return self.closed

    @property
    def closed(self) -> bool:
        return self.values[-1] <= TOLERANCE

    def __str__(self) -> str:
        iterations = len(self.values) - 1
        if self.closed:
            return str(iterations)
        return f">{iterations}" if iterations >= MAX_ITERATIONS else f"failed at {iterations}"


@dataclass(frozen=True)
class JacobiMethod:
    label: str
    colour: str
    options: dict[str, Any]
    linestyle = "-"

    def run(self, system: System) -> Gaps:
        gaps = Gaps(system)
        stopping = {"rtol": 0, "max_it": MAX_ITERATIONS, "error_if_not_converged": False}
        try:
            with aj.Solver(system.matrix, self.options | stopping, callback=gaps.record) as solver:
                report = solver.solve(gaps.rhs, system.matrix.createVecRight())
        except aj.InvalidSystemError as error:
            raise console.InputError(f"{system.name}: {error}") from error
        if report.reason is aj.Reason.INDEFINITE:
            raise console.InputError(f"The matrix {system.name} is indefinite.")
        return gaps


@dataclass(frozen=True)
class ConjugateGradients:
    label: str
    colour: str
    preconditioner: str
    linestyle = "--"

    def run(self, system: System) -> Gaps:
        gaps, x = Gaps(system), system.matrix.createVecRight()

        def has_converged(_ksp: PETSc.KSP, iteration: int, _norm: float) -> bool:
            return iteration > 0 and gaps.record(iteration, x)  # KSPCG updates x in place

        options = cg_options(self.preconditioner) | {"ksp_max_it": MAX_ITERATIONS}
        ksp = new_ksp(system.matrix, options)
        ksp.setConvergenceTest(has_converged)
        ksp.solve(gaps.rhs, x)
        ksp.destroy()
        return gaps


Method = JacobiMethod | ConjugateGradients


@dataclass(frozen=True)
class Outcome:
    name: str
    size: int
    runs: list[tuple[Method, Gaps]]


def run_methods(system: System, methods: Sequence[Method]) -> Outcome:
    runs = [(method, method.run(system)) for method in methods]
    return Outcome(system.name, system.solution.getSize(), runs)


def present(title: str, outcomes: Iterable[Outcome], picture: Path) -> None:
    console.say(f"{title}, {console.ranks_in_words()}: iterations to a gap of {TOLERANCE:g}")
    outcomes = list(outcomes)
    console.print_table(
        ["system", "n", *(method.label for method, _ in outcomes[0].runs)],
        [[each.name, each.size, *(gaps for _, gaps in each.runs)] for each in outcomes],
    )
    console.on_root(_plot, title, outcomes, picture)


def _plot(title: str, outcomes: list[Outcome], picture: Path) -> None:
    all_axes = plots.panels(len(outcomes), f"{title}: objective gap |f − f*| / (1 + |f*|)")
    for axes, outcome in zip(all_axes, outcomes, strict=True):
        for method, gaps in outcome.runs:
            style = {"color": method.colour, "linestyle": method.linestyle, "linewidth": 1.3}
            axes.semilogy(gaps.values, label=method.label, **style)
        plots.mark_tolerance(axes, TOLERANCE)
        axes.set_title(f"{outcome.name} (n = {outcome.size:,})", fontsize=10)
        axes.set(xlabel="iterations", ylim=(TOLERANCE / 20, 3))
    for axes in all_axes[::3]:
        axes.set_ylabel("objective gap")
    plots.save(all_axes, picture, legend_columns=5)
