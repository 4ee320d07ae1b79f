"""What the iteration control knows of a method."""

from abc import ABC, abstractmethod
from enum import Enum, auto
from typing import TYPE_CHECKING, Any, TypeAlias

from ..report import Reason

if TYPE_CHECKING:
    from ..solve.control import RunControl

Control: TypeAlias = "RunControl"


class Restart(Enum):
    """A run has ended without an answer, and the next is to run so."""

    DOUBLE_PRECISION = auto()
    OTHER_METRIC = auto()
    OTHER_METHOD = auto()
    AS_BEFORE = auto()


Result: TypeAlias = Reason | Restart


class Method(ABC):
    """One run of an iteration, and what it knows of its own convergence."""

    name: str
    is_cg = False  # it lowers the error whatever the spectrum, even while the residual grows
    steps = restarts = 0
    step_length = 0.0  # the last step was about this times its direction
    lag = 0.0  # the method's iterate lies this times the direction behind the workspace's
    lower: float | None = None  # the bottom of the spectrum over its top, for a later solve
    _CHECKS_FOR_A_DOUBLING = 4  # of the steps: a run overshoots by at most the inverse of this

    @abstractmethod
    def run(self, work: Any, control: Control) -> Result: ...

    @abstractmethod
    def least_eigenvalue(self, rate: float) -> float:
        """An estimate for J⁻¹A, given the decay of log ‖r‖ in one step that was observed."""

    def patience(self) -> int:
        """The number of steps after which another check is worth its cost."""
        return 1 + self.steps // self._CHECKS_FOR_A_DOUBLING

    def rate(self) -> float | None:
        """The decay of log ‖r‖ in one step, if it can be predicted."""
        return None

    def lasting_rate(self, observed: float) -> float:
        """The one to expect from here on. A prediction flatters while the spectrum is unknown."""
        return min(self.rate() or observed, observed)

    def is_hopeless(self) -> bool:
        return False
