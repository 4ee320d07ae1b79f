"""The conjugate gradient method, preconditioned by J.

All inner products of a step share one reduction, as in Chronopoulos and Gear (1989). Each
direction is made conjugate to the last explicitly, as in Notay's flexible method (2000), because
a J in single precision is not quite linear. The scale of J does not matter.
"""

from ..sweeps.sweep import Sums, Workspace
from ..system.rows import EPSILON
from .method import Control, Method, Result

_FLAT = 10 * EPSILON  # a curvature this far below the largest so far is lost in rounding


class ConjugateGradients(Method):
    name = "conjugate"
    is_cg = True
    _CHECKS_FOR_A_DOUBLING = 16  # the sums are there anyway, and a check costs only Python's time
    _inverse_trace = 0.0  # the sum of the inverses of the Ritz values
    _p_ap = _p_jp = _steepest = 0.0

    @property
    def curvature(self) -> float:
        """The Rayleigh quotient of J⁻¹A in the last direction."""
        return self._p_ap / self._p_jp if self._p_jp > 0 else 0.0

    def run(self, work: Workspace, control: Control) -> Result:
        while True:
            self.steps += 1
            sums = control.total(work.precondition())  # z = J⁻¹r, and energy = ⟨r, z⟩
            if control.is_due(sums) and (result := control.check(sums) or control.plan(sums)):
                return result
            alpha, beta = self.coefficients(sums)
            work.advance(alpha, beta)  # p ← z + βp,  x ← x + αp,  r ← r − αAp
            if result := control.advance(has_broken_down=not alpha):
                return result

    def coefficients(self, sums: Sums) -> tuple[float, float]:
        """α and β of the next step. α is 0 after a breakdown."""
        beta = -sums.z_av / self._p_ap if self._p_ap else 0.0  # makes z + βp conjugate to p
        self._p_ap = p_ap = sums.z_az + beta * sums.z_av
        self._p_jp = p_jp = sums.energy + beta * beta * self._p_jp
        if not (sums.energy > 0 and p_ap > _FLAT * self._steepest * p_jp):
            return 0.0, beta
        self.step_length = (sums.energy + beta * sums.slope) / p_ap
        self._steepest = max(self._steepest, p_ap / p_jp)
        self._inverse_trace += p_jp / p_ap
        return self.step_length, beta

    def lasting_rate(self, observed: float) -> float:
        """The residual may rest for a while, but the spectrum found so far bounds the error."""
        return max(observed, 2 * self.least_eigenvalue(observed) ** 0.5)

    def least_eigenvalue(self, rate: float) -> float:
        """Below the least Ritz value."""
        return 1 / self._inverse_trace if self._inverse_trace else 1.0
