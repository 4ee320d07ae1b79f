"""The choice of a boundary by its tag."""

from collections.abc import Mapping
from pathlib import Path

from .console import InputError

WHOLE_BOUNDARY = "boundary"


def find_tag(path: Path, wanted: str, names: Mapping[int, str]) -> int:
    """The tag that has this number or name; `names` has "" for a tag without a name."""
    for number, name in names.items():
        if wanted in (str(number), name or None):
            return number
    listing = ", ".join(f"{n} ({names[n]})" if names[n] else str(n) for n in sorted(names))
    raise InputError(
        f"{path} has no boundary tag {wanted}. Its tags are: {listing or 'none'}. "
        f"Pass one to --fixed, or fix all of the boundary with --fixed {WHOLE_BOUNDARY}."
    )
