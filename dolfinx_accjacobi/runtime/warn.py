"""Warnings that point at the user's script."""

from __future__ import annotations

import sys
import warnings

_PACKAGE = __name__.partition(".")[0]


def warn(message: str) -> None:
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == _PACKAGE:
        frame, level = frame.f_back, level + 1
    del frame  # or it would tie the callers into a cycle
    warnings.warn(message, RuntimeWarning, stacklevel=level)
