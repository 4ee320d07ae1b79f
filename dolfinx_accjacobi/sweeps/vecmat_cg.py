"""Another name for `VecMatWorkspace` with `for_cg=True`."""

import functools

from .vecmat import VecMatWorkspace

VecMatCGWorkspace = functools.partial(VecMatWorkspace, for_cg=True)
