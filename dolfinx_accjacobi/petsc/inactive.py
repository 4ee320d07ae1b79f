"""A Newton step of vinewtonrsls, whose matrix of the inactive rows knows nothing of the space."""

import numpy as np
from petsc4py import PETSc

from ..runtime import native
from ..runtime.owner import Owner
from ..system.fields import SPACE_ATTRIBUTE, attached_space


class Embedding(Owner):
    """The same system on all rows, with the active ones cut out as Dirichlet rows. Collective."""

    _pattern: object = None

    def take(self, snes: PETSc.SNES, b: PETSc.Vec, x: PETSc.Vec) -> None:
        whole = snes.getJacobian()[0]
        if (pattern := (whole.handle, native.nonzero_state(whole))) != self._pattern:
            self._pattern = pattern
            self.matrix = self.own(whole.duplicate())
            self.x, self.b = map(self.own, whole.createVecs())
        whole.copy(self.matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self.matrix.setAttr(SPACE_ATTRIBUTE, attached_space(whole))
        self.matrix.setNearNullSpace(whole.getNearNullSpace())
        numbers = np.arange(*whole.getOwnershipRange(), dtype=PETSc.IntType)
        self._rows = np.isin(numbers, snes.getVIInactiveSet().getIndices())
        self.matrix.zeroRowsColumns(numbers[~self._rows])
        for part, embedded in ((b, self.b), (x, self.x)):
            embedded.zeroEntries()
            embedded.array[self._rows] = part.array_r

    def restrict(self, x: PETSc.Vec) -> None:
        """Give x the inactive rows of our own."""
        x.array[:] = self.x.array_r[self._rows]
