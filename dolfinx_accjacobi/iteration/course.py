"""One solve from the guess to a verdict: runs of the loop, with a remedy between each two."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

from petsc4py import PETSc

from ..metrics.metric import Metric, NotSemidefinite
from ..options import Options
from ..report import Reason
from ..runtime import events, jit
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
_ROUGH = 1e-4  # a looser rtol asks for a step of an outer method, and not for an answer
_USUAL_FLOOR = 1e-12  # relative to b, for a first forecast


class Course:
    """Creating it checks b and the guess. `metric`, `sweep` and `momentum` ran last."""

    judge: Judge

    def __init__(
        self, setup: SetUp, options: Options, criterion: Criterion, b: PETSc.Vec, guess: PETSc.Vec
    ) -> None:
        self._options, self._criterion, self._probe = options, criterion, setup.probe
        self._selection, self._residual = setup.selection, setup.residual
        self._first, self._baseline = self._residual.start(b, guess), setup.baseline
        self.log = Logbook(options, criterion, self._residual, guess)
        self._guess = guess  # the set-up must not hold it: PETSc 3.18 would never free it
        self._momentum_name = options.momentum
        self._is_running = False
        self.metric: Metric | None = None
        self.sweep: Sweep | None = None
        self.momentum = Momentum()
        self.restarts = 0
        self.setup_time = 0.0

    @property
    def precision(self) -> str:
        if self.metric is None or self.sweep is None:
            return "double"
        return "mixed" if self.metric.is_single else self.sweep.precision

    def solve(self) -> Reason:
        rtol = 0.0 if self._criterion.to_rounding else self._criterion.rtol
        self._selection.begin(decay_needed(1.0, max(rtol, _USUAL_FLOOR)))
        ending: Ending | None = self._set_up()
        # One exact step reaches the floor from anywhere.
        recalls = self.metric is None or not self.metric.is_exact
        self._baseline.establish(recalls, keeps_guess=self._is_followed())
        self.judge = Judge(self._criterion, self._residual, self._baseline, self.log)
        self._criterion.begin(self._residual.of_b.total, self._export)
        ending = self._judge_start() or ending
        while not isinstance(ending, Reason):
            ending = self._second_opinion(self.judge.review(self._run()))
            if isinstance(ending, Remedy):
                ending = self._apply(ending)
        if ending.converged and self.log.count:
            decay = decay_needed(self._first.total, self._residual.truth.total)
            self._selection.remember(self.momentum.lower)
            self._selection.finish(self.log.count, decay)
        if ending in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ROUNDING):
            self._baseline.remember(self.judge.estimated_error)
        self.log.close(ending.name)
        return ending

    def _is_followed(self) -> bool:
        """Whether the user watches or prescribes the iterates, which then start from the guess."""
        options = self._options
        return bool(options.callback) or options.momentum != "auto" or options.check_every != "auto"

    def _judge_start(self) -> Reason | None:
        """The guess, and then the baseline, unless the user follows the iterates."""
        ending = self.judge.verdict()
        if not (isinstance(ending, Reason) or self._is_followed()) and self._baseline.offer_start():
            self._first, ending = self._residual.truth, self.judge.verdict()
        if isinstance(ending, Reason):
            return ending
        if ending is not None:
            self._residual.judge()  # of the fields that are left
        return None

    def _second_opinion(self, ending: Ending) -> Ending:
        """Go on to the floor where a small residual says nothing of the error."""
        is_doubtful = ending is Reason.CONVERGED_RTOL and self._residual.gauge.is_scaled
        if not is_doubtful or self._criterion.rtol > _ROUGH:
            return ending
        with self._setting_up():
            hides_errors = self._probe.hides_errors(self._selection.metric())
        if not hides_errors:
            return ending
        self.judge.demand_rounding()
        return self.judge.verdict() or Remedy.START_ANEW

    @contextlib.contextmanager
    def _setting_up(self) -> Iterator[None]:
        """Neither its time nor its reductions are the solve's."""
        began = jit.working_seconds()
        try:
            with events.SETUP, self._residual.operator.ranks.uncounted():
                yield
        finally:
            self.setup_time += jit.working_seconds() - began

    def _set_up(self) -> Reason | None:
        """Build what the next run needs."""
        try:
            with self._setting_up():
                self.metric = metric = self._selection.metric()
                self.momentum = self._new_momentum(metric)
                self.sweep = metric.sweep(recursive=self.momentum.needs_every_sum)
        except NotSemidefinite:
            return Reason.INDEFINITE
        self._criterion.allow_growth(self.momentum.needs_every_sum)
        return None

    def _new_momentum(self, metric: Metric) -> Momentum:
        options, name = self._options, self._momentum_name
        if name == "auto":
            name = metric.best_momentum if metric.setting.is_conjugate else "chebyshev"
            name = "none" if metric.is_exact else name
        if name == "conjugate":
            return Conjugate()
        if name == "none":
            return Momentum(metric.upper)
        if name == "nesterov":
            return Nesterov(options.restart, options.restart_period, metric.upper)
        may_give_up = options.momentum != "chebyshev"
        return Chebyshev(self._selection.lower, metric.upper, may_give_up)

    def _run(self) -> Ending:
        sweep, momentum, log = self.sweep, self.momentum, self.log
        assert sweep is not None
        metric = self._selection.metric()
        planner = Planner(self._options.check_every, log.count, self._criterion.max_it, metric)
        monitor = Monitor(
            sweep, momentum, self._residual, self.judge, planner, self._selection, log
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
        if truth.total < _SPOILT * self._first.total and math.isfinite(truth.floor):
            self._residual.rebase()
        else:
            self._residual.return_to(self._guess)
        if remedy is Remedy.OTHER_METRIC:
            self._selection.remember(self.momentum.lower)
            self._selection.change()
        elif remedy is Remedy.DOUBLE_PRECISION:
            self._selection.leave_single_precision()
        elif remedy is Remedy.OTHER_MOMENTUM:
            self._momentum_name = "chebyshev" if self.momentum.needs_every_sum else "nesterov"
        return self._set_up()

    def _export(self, x: PETSc.Vec) -> None:
        self._residual.export(x, self.sweep.add_to if self.sweep and self._is_running else None)
