"""One solve from the guess to a verdict: runs of the loop, with a remedy between each two."""

from __future__ import annotations

import math
import time

from petsc4py import PETSc

from ..metrics.metric import Metric, NotSemidefinite
from ..options import Options
from ..report import Reason
from ..runtime import events
from ..sweeps.sweep import Sweep
from .conjugate import Conjugate
from .criterion import Criterion
from .diagnosis import Ending, Remedy
from .logbook import Logbook
from .loop import iterate
from .momentum import Chebyshev, Momentum, Nesterov
from .monitor import Monitor
from .planning import Planner, decay_needed
from .setup import SetUp
from .stopping import Judge

_SPOILT = 100  # a failed run that has raised the residual this many times is thrown away


class Course:
    """Creating it checks b and the guess. `sweep` and `momentum` are those that ran last."""

    def __init__(
        self, setup: SetUp, options: Options, criterion: Criterion, b: PETSc.Vec, guess: PETSc.Vec
    ) -> None:
        self._options, self._criterion = options, criterion
        self._selection, self._residual = setup.selection, setup.residual
        self._first = self._residual.start(b, guess)
        self.log = Logbook(options, criterion, self._residual)
        self._judge = Judge(criterion, self._residual, self.log)
        self._momentum_name = options.momentum
        self._is_running = False
        self.sweep: Sweep | None = None
        self.momentum = Momentum()
        self.restarts = 0
        self.setup_time = 0.0

    def solve(self) -> Reason:
        ending: Ending | None = self._set_up()
        self._criterion.begin(self._residual.rhs_norm, self._export)
        ending = self._judge.verdict() or ending
        while not isinstance(ending, Reason):
            ending = self._run()
            if isinstance(ending, Remedy):
                ending = self._apply(ending)
        if ending.converged and self.log.count:
            decay = decay_needed(self._first.norm, self._residual.truth.norm)
            self._selection.remember(self.momentum.lower)
            self._selection.finish(self.log.count, decay)
        self.log.close(ending.name)
        return ending

    def _set_up(self) -> Reason | None:
        """Build what the next run needs. Neither its time nor its reductions are the solve's."""
        began = time.perf_counter()
        try:
            with events.SETUP, self._residual.operator.ranks.uncounted():
                metric = self._selection.metric()
                self.momentum = self._new_momentum(metric)
                self.sweep = metric.sweep(recursive=self.momentum.needs_every_sum)
        except NotSemidefinite:
            return Reason.INDEFINITE
        finally:
            self.setup_time += time.perf_counter() - began
        return None

    def _new_momentum(self, metric: Metric) -> Momentum:
        options, name = self._options, self._momentum_name
        # A spacing of checks that the user has set is one of reductions, which conjugacy defeats.
        may_reduce = options.check_every in ("auto", 1)
        if name == "conjugate" or (
            name == "auto" and may_reduce and metric.best_momentum == "conjugate"
        ):
            return Conjugate()
        upper = metric.upper
        if name == "none":
            return Momentum(upper)
        if name == "nesterov":
            return Nesterov(options.restart, options.restart_period, upper)
        return Chebyshev(self._selection.lower, upper, may_give_up=name == "auto")

    def _run(self) -> Ending:
        sweep, momentum, log = self.sweep, self.momentum, self.log
        assert sweep is not None
        work = self._selection.metric().work
        planner = Planner(self._options.check_every, log.count, self._criterion.max_it, work)
        monitor = Monitor(
            sweep, momentum, self._residual, self._judge, planner, self._selection, log
        )
        self._is_running = True
        ending = iterate(sweep, momentum, monitor)
        self._is_running = False
        self.restarts += momentum.restarts
        return ending

    def _apply(self, remedy: Remedy) -> Reason | None:
        """Keep what the run has gained, and get ready for the next."""
        assert self.sweep is not None
        truth = self._residual.judge(self.sweep.add_to)
        if truth.norm < _SPOILT * self._first.norm and math.isfinite(truth.floor):
            self._residual.rebase()
        else:
            self._residual.return_to_guess()
        if remedy is Remedy.OTHER_METRIC:
            self._selection.remember(self.momentum.lower)
            self._selection.change()
        elif remedy is Remedy.DOUBLE_PRECISION:
            self._selection.leave_single_precision()
        elif remedy is Remedy.OTHER_MOMENTUM:
            self._momentum_name = "nesterov"
        return self._set_up()

    def _export(self, x: PETSc.Vec) -> None:
        self._residual.export(x, self.sweep.add_to if self.sweep and self._is_running else None)
