"""Every option, declared once. Keywords and PETSc option names derive from `Options`."""

import contextlib
import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from .errors import InvalidSystemError

_METRICS = "auto", "diagonal", "block", "block_norm", "jacobi", "multilevel", "direct", "pc"
_TRUTH = dict.fromkeys(["", "1", "true", "yes", "on"], True)
_TRUTH |= dict.fromkeys(["0", "false", "no", "off"], False)


def _option(
    default: Any, description: str, accepts: Callable[[Any], bool], words: Sequence[str] = ()
) -> Any:
    """A field that takes some words, and whatever else passes `accepts`."""
    allowed = ", ".join(filter(None, [*map(repr, words), description]))
    metadata = {"words": words, "accepts": accepts, "allowed": allowed}
    return dataclasses.field(default=default, metadata=metadata)


def _choice(*words: str) -> Any:
    return _option(words[0], "", lambda _: False, words)


def _flag(default: bool) -> Any:
    return _option(default, "True or False", lambda value: isinstance(value, bool | np.bool_))


def _number(default: Any, description: str, test: Callable[[Any], bool], *words: str) -> Any:
    def accepts(value: Any) -> bool:
        is_number = isinstance(value, numbers.Real) and not isinstance(value, bool)
        return is_number and math.isfinite(value) and test(value)

    return _option(default, description, accepts, words)


def _integer(default: int | str, least: int, *words: str, most: float = math.inf) -> Any:
    text = f"an integer of at least {least}" + f" and at most {most}" * (most < math.inf)
    return _number(
        default, text, lambda n: isinstance(n, numbers.Integral) and least <= int(n) <= most, *words
    )


def _suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


@dataclass(frozen=True)
class Options:
    """The options of a solver, which docs/interface.md describes.

    `metric` is the matrix J of the step x = y + J⁻¹(b − Ay), and `momentum` what accelerates it.
    `Options.paper()` is the paper's algorithm.

    >>> Options(metric="block", rtol=1e-10).local_solver
    'auto'
    """

    metric: str | PETSc.PC = _option(
        "auto", "a PETSc.PC", lambda value: isinstance(value, PETSc.PC), _METRICS
    )
    local_solver: str = _choice("auto", "condensed", "cholesky", "multilevel", "sgs", "pc")
    sub_options: Mapping[str, object] | None = _option(
        None, "None or a dict of PETSc options", lambda value: isinstance(value, Mapping | None)
    )
    weight: float | str = _number(1.0, "a positive number", lambda value: value > 0, "optimal")
    momentum: str = _choice("auto", "nesterov", "chebyshev", "conjugate", "none")
    restart: bool = _flag(True)
    restart_period: int = _integer(2, 2)
    rtol: float = _number(1e-8, "a number in [0, 1)", lambda value: 0 <= value < 1)
    atol: float = _number(0.0, "a number of at least 0", lambda value: value >= 0)
    max_it: int = _integer(100_000, 0)
    norm: str = _choice("scaled", "unpreconditioned")
    check_every: int | str = _integer("auto", 1, "auto")
    precision: str = _choice("mixed", "double")
    kernels: str = _choice("auto", "fused", "petsc")
    sweeps: int | str = _integer("auto", 1, "auto")
    check_symmetry: bool = _flag(True)
    callback: Callable[[int, PETSc.Vec], bool | None] | None = _option(
        None, "None or a function f(iteration, x)", lambda value: value is None or callable(value)
    )
    progress: bool = _flag(False)
    error_if_not_converged: bool = _flag(True)
    fallback: bool = _flag(True)
    strength_threshold: float | str = _number(
        "auto", "a number in [0, 1)", lambda value: 0 <= value < 1, "auto"
    )
    smoothing_sweeps: int | str = _integer("auto", 1, "auto")
    cycle: str = _choice("auto", "v", "w")
    # The default's eigenvectors take as long as one more level. A larger one would span ranks.
    coarsest_size: int = _integer(150, 1, most=999)
    past_solutions: int = _integer(12, 0)

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            words, accepts, allowed = _field_of(name).metadata.values()
            if not (value in words if isinstance(value, str) else accepts(value)):
                hint = _suggestion(value, words) if isinstance(value, str) else ""
                raise InvalidSystemError(
                    f"Option {name}={value!r} is invalid.{hint} It takes: {allowed}."
                )

    @classmethod
    def paper(cls, **changes: object) -> "Options":
        """The paper's algorithm, iterate for iterate. metric="block_norm" gives its block form.

        >>> Options.paper(rtol=1e-4).momentum
        'nesterov'
        """
        options = cls(metric="diagonal", momentum="nesterov", precision="double", check_every=1)
        return options.replace(**changes)

    def replace(self, **changes: object) -> "Options":
        """A copy with some options changed. A misspelt name is an error."""
        for name in changes:
            _field_of(name)
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def metric_name(self) -> str:
        return self.metric if isinstance(self.metric, str) else "pc"

    @property
    def shared(self) -> dict[str, object]:
        """Those that must be equal on all ranks."""
        return vars(self) | {"metric": self.metric_name, "callback": None, "progress": False}

    @property
    def keeps_guess(self) -> bool:
        """A user who watches or prescribes the iterates gets them from the guess."""
        return bool(self.callback) or {self.momentum, self.check_every} != {"auto"}

    @property
    def allows_cg(self) -> bool:
        """Whether a dear J gets conjugate momentum, which a spacing of reductions rules out."""
        may_reduce = self.check_every in ("auto", 1)
        return self.momentum == "conjugate" or (self.momentum == "auto" and may_reduce)


def _field_of(name: str) -> dataclasses.Field:
    declared = Options.__dataclass_fields__
    if name not in declared:
        hint = _suggestion(name.removeprefix("ksp_"), declared)
        raise InvalidSystemError(
            f"Unknown option {name!r}.{hint} The options are: {', '.join(declared)}."
        )
    return declared[name]


def parse_option(name: str, text: str) -> Any:
    """The value that `text` spells; text that spells none is left for `Options` to refuse."""
    if isinstance(_field_of(name).default, bool):
        return _TRUTH.get(text.lower(), text)
    for kind in (int, float):
        with contextlib.suppress(ValueError):
            return kind(text)
    return text


def as_options(options: Options | Mapping[str, Any] | None) -> Options:
    if isinstance(options, Options):
        return options
    if options is None or isinstance(options, Mapping):
        return Options().replace(**(options or {}))
    raise InvalidSystemError(f"Options must be a dict or an Options, not {options!r}.")
