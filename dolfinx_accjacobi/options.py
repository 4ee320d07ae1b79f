"""Every option, declared once. Keywords and PETSc option names derive from `Options`."""

from __future__ import annotations

import dataclasses
import difflib
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from .errors import InvalidSystemError

_TRUTH = dict.fromkeys(["", "1", "true", "yes", "on"], True)
_TRUTH |= dict.fromkeys(["0", "false", "no", "off"], False)


@dataclass(frozen=True)
class _Values:
    """What an option accepts: some words, and whatever passes `accepts`."""

    words: tuple[str, ...] = ()
    description: str = ""
    accepts: Callable[[Any], bool] = lambda _value: False
    parse: Callable[[str], Any] = str

    def check(self, name: str, value: Any) -> None:
        if value in self.words if isinstance(value, str) else self.accepts(value):
            return
        allowed = ", ".join(filter(None, [*map(repr, self.words), self.description]))
        hint = _suggestion(value, self.words) if isinstance(value, str) else ""
        raise InvalidSystemError(f"Option {name}={value!r} is invalid.{hint} It takes: {allowed}.")


def _is_number(value: Any, kind: type = numbers.Real) -> bool:
    return isinstance(value, kind) and not isinstance(value, bool) and math.isfinite(value)  # type: ignore[arg-type]


def _option(default: Any, *words: str, **others: Any) -> Any:
    return dataclasses.field(default=default, metadata={"values": _Values(words, **others)})


def _choice(*words: str, **others: Any) -> Any:
    return _option(words[0], *words, **others)


def _flag(default: bool) -> Any:
    return _option(
        default,
        description="True or False",
        accepts=lambda value: isinstance(value, bool | np.bool_),
        parse=lambda text: _TRUTH.get(text.lower(), text),
    )


def _integer(default: int | str, least: int, *words: str, most: float = math.inf) -> Any:
    return _option(
        default,
        *words,
        description=f"an integer of at least {least}" + f" and at most {most}" * (most < math.inf),
        accepts=lambda value: _is_number(value, numbers.Integral) and least <= value <= most,
        parse=int,
    )


def _real(
    default: float | str, description: str, test: Callable[[float], bool], *words: str
) -> Any:
    return _option(
        default,
        *words,
        description=description,
        accepts=lambda value: _is_number(value) and test(value),
        parse=float,
    )


def _optional(description: str, test: Callable[[Any], bool]) -> Any:
    return _option(
        None, description=f"None or {description}", accepts=lambda v: v is None or test(v)
    )


def _suggestion(word: str, known: Iterable[str]) -> str:
    close = difflib.get_close_matches(word.lower(), list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


@dataclass(frozen=True)
class Options:
    """The options of a solver.

    `Options.paper()` is the paper's algorithm.

    Attributes:
        metric: The matrix J of the step x = y + J⁻¹(b − Ay). "diagonal": absolute row sums.
            "block": one block to each rank. "block_norm": the paper's blocks. "jacobi": the
            diagonal over `weight`. "multilevel": a V-cycle. "direct": A itself, factorised.
            "pc", or a PETSc.PC: that preconditioner. "auto": the least estimated cost.
        local_solver: How a rank applies its block. "cholesky": a factorisation. "condensed":
            the same, iterating on the interface alone. "multilevel": a V-cycle. "sgs": a
            symmetric Gauss-Seidel sweep. "pc": a PETSc PC. "auto": one of the first three.
        sub_options: PETSc options for local_solver="pc", such as {"pc_type": "icc"}.
        weight: That of metric="jacobi", or "optimal".
        momentum: "nesterov": the paper's. "chebyshev": fitted to the spectrum. "conjugate": the
            conjugate gradient method, with J as its preconditioner. "none". "auto": Chebyshev's
            for a diagonal J, and else conjugate.
        restart: Whether Nesterov's momentum restarts when a step goes uphill.
        restart_period: The least number of steps to the first restart. It doubles after each.
        rtol: The factor by which the residual must fall.
        atol: A residual that is small enough in any case, in the norm `norm`.
        max_it: The most iterations.
        norm: "scaled": each row over its absolute sum, field by field, measured from the trivial
            part of the solution, with an error estimate. "unpreconditioned": ‖r‖₂ ≤ rtol·‖b‖₂.
        check_every: The iterations between two looks at the residual, or "auto".
        precision: "mixed" lets sweeps run in single precision. The residual that is judged is
            always in double.
        kernels: "fused": compiled by Numba. "petsc": Vec and Mat operations. "auto".
        sweeps: Their number in one application of `PC`, or "auto".
        check_symmetry: Whether the set-up probes the matrix's symmetry.
        callback: Called as f(iteration, x) after each iteration; True ends the solve.
        progress: Whether rank 0 shows an updating line on stderr.
        error_if_not_converged: Whether a failure raises `ConvergenceError`.
        fallback: Whether the solver that the script named may run where ours cannot.
        strength_threshold: In the hierarchy, a coupling is strong above this share of its nodes'
            strongest. "auto" is 0.2 to 0.45, by the kind of problem.
        smoothing_sweeps: Those before and after each coarse correction. "auto" is 2 or 3.
        cycle: "v" visits each coarse level once, "w" twice, and "auto" twice where that is cheap.
        coarsest_size: A level of at most so many unknowns is solved directly.
        past_solutions: How many are kept, for a start that is projected onto them. 0 is none.

    >>> Options(metric="block", rtol=1e-10).local_solver
    'auto'
    """

    metric: str | PETSc.PC = _choice(
        *("auto", "diagonal", "block", "block_norm", "jacobi", "multilevel", "direct", "pc"),
        description="a PETSc.PC",
        accepts=lambda value: isinstance(value, PETSc.PC),
    )
    local_solver: str = _choice("auto", "condensed", "cholesky", "multilevel", "sgs", "pc")
    sub_options: Mapping[str, object] | None = _optional(
        "a dict of PETSc options", lambda value: isinstance(value, Mapping)
    )
    weight: float | str = _real(1.0, "a positive number", lambda value: value > 0, "optimal")
    momentum: str = _choice("auto", "nesterov", "chebyshev", "conjugate", "none")
    restart: bool = _flag(True)
    restart_period: int = _integer(2, 2)
    rtol: float = _real(1e-8, "a number in [0, 1)", lambda value: 0 <= value < 1)
    atol: float = _real(0.0, "a number of at least 0", lambda value: value >= 0)
    max_it: int = _integer(100_000, 0)
    norm: str = _choice("scaled", "unpreconditioned")
    check_every: int | str = _integer("auto", 1, "auto")
    precision: str = _choice("mixed", "double")
    kernels: str = _choice("auto", "fused", "petsc")
    sweeps: int | str = _integer("auto", 1, "auto")
    check_symmetry: bool = _flag(True)
    callback: Callable[[int, PETSc.Vec], bool | None] | None = _optional(
        "a function f(iteration, x)", callable
    )
    progress: bool = _flag(False)
    error_if_not_converged: bool = _flag(True)
    fallback: bool = _flag(True)
    strength_threshold: float | str = _real(
        "auto", "a number in [0, 1)", lambda value: 0 <= value < 1, "auto"
    )
    smoothing_sweeps: int | str = _integer("auto", 1, "auto")
    cycle: str = _choice("auto", "v", "w")
    # The default's eigenvectors take as long as one more level. A larger one would span ranks.
    coarsest_size: int = _integer(150, 1, most=999)
    past_solutions: int = _integer(12, 0)

    def __post_init__(self) -> None:
        for name, values in _declared().items():
            values.check(name, getattr(self, name))

    @classmethod
    def paper(cls, **changes: object) -> Options:
        """The paper's algorithm, iterate for iterate. metric="block_norm" gives its block form.

        >>> Options.paper(rtol=1e-4).momentum
        'nesterov'
        """
        options = cls(metric="diagonal", momentum="nesterov", precision="double", check_every=1)
        return options.replace(**changes)

    def replace(self, **changes: object) -> Options:
        """A copy with some options changed. A misspelt name is an error."""
        for name in changes:
            _values_of(name)
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def metric_name(self) -> str:
        return self.metric if isinstance(self.metric, str) else "pc"

    @property
    def shared(self) -> dict[str, object]:
        """Those that must be equal on all ranks."""
        names = [name for name in _declared() if name not in ("callback", "progress")]
        return {name: getattr(self, name) for name in names} | {"metric": self.metric_name}

    @property
    def keeps_guess(self) -> bool:
        """A user who watches or prescribes the iterates gets them from the guess."""
        return bool(self.callback) or {self.momentum, self.check_every} != {"auto"}

    @property
    def allows_cg(self) -> bool:
        """Whether a dear J gets conjugate momentum, which a spacing of reductions rules out."""
        may_reduce = self.check_every in ("auto", 1)
        return self.momentum == "conjugate" or (self.momentum == "auto" and may_reduce)


def _declared() -> dict[str, _Values]:
    return {field.name: field.metadata["values"] for field in dataclasses.fields(Options)}


def _values_of(name: str) -> _Values:
    declared = _declared()
    if name not in declared:
        hint = _suggestion(name.removeprefix("ksp_"), declared)
        raise InvalidSystemError(
            f"Unknown option {name!r}.{hint} The options are: {', '.join(declared)}."
        )
    return declared[name]


def parse_option(name: str, text: str) -> Any:
    """The value that `text` spells; text that spells none is left for `Options` to refuse."""
    values = _values_of(name)
    try:
        return text if text in values.words else values.parse(text)
    except ValueError:
        return text


def as_options(options: Options | Mapping[str, Any] | None) -> Options:
    if isinstance(options, Options):
        return options
    if options is None or isinstance(options, Mapping):
        return Options().replace(**(options or {}))
    raise InvalidSystemError(f"Options must be a dict or an Options, not {options!r}.")
