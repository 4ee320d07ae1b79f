"""Arguments, tables and errors of a script that runs on many ranks and speaks with one voice."""

import argparse
import contextlib
import io
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, TypeVar

from mpi4py import MPI

from . import COMM

Result = TypeVar("Result")


class InputError(Exception):
    """A fault in the user's input. It is raised on all ranks, or inside `on_root`."""


def say(text: str = "") -> None:
    if COMM.rank == 0:
        print(text, flush=True)


def on_root(action: Callable[..., Result], *arguments: Any, comm: MPI.Comm = COMM) -> Result | None:
    """Call `action` on rank 0 alone, which gets the result. If it fails, all ranks raise."""
    result, complaint, fault = None, None, None
    if comm.rank == 0:
        try:
            result = action(*arguments)
        except (InputError, OSError) as error:
            complaint = str(error)
        except Exception as error:
            fault = error
    complaint, failed = comm.bcast((complaint, fault is not None))
    if complaint is not None:
        raise InputError(complaint)
    if failed:
        raise fault or SystemExit(1)
    return result


def require_file(path: Path, *patterns: str) -> None:
    """If `path` is no file, complain with a list of the files nearby that match a pattern."""
    if path.is_file():
        return
    folder = next(place for place in (path, *path.parents) if place.is_dir())
    names = sorted({found.name for pattern in patterns for found in folder.glob(pattern)})
    listing = ", ".join(names) or f"nothing like {' or '.join(patterns)}"
    raise InputError(f"There is no file {path}. The folder {folder.resolve()} holds: {listing}.")


def integer_from(least: int) -> Callable[[str], int]:
    def integer(text: str) -> int:
        if int(text) < least:
            raise argparse.ArgumentTypeError(f"must be at least {least}")
        return int(text)

    return integer


def new_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "--output", type=Path, default=Path("output"), metavar="FOLDER", help="for the plots"
    )
    return parser


def run(main: Callable[[argparse.Namespace], None], parser: argparse.ArgumentParser) -> None:
    """Call `main` with the parsed arguments, and turn an InputError into one message."""
    with contextlib.ExitStack() as silence:
        if COMM.rank:
            silence.enter_context(contextlib.redirect_stdout(io.StringIO()))
            silence.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = parser.parse_args()
    try:
        on_root(lambda: arguments.output.mkdir(parents=True, exist_ok=True))
        main(arguments)
    except InputError as error:
        if COMM.rank == 0:
            print(f"error: {error}", file=sys.stderr, flush=True)
        COMM.barrier()  # some launchers end all ranks as soon as one exits
        sys.exit(1)


def print_table(header: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    """Print a Markdown table that also lines up in a terminal."""
    lines = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
    say()
    for name, *values in lines:
        cells = [name.ljust(widths[0]), *map(str.rjust, values, widths[1:])]
        say(f"| {' | '.join(cells)} |")
    say()


def ranks_in_words() -> str:
    return "1 rank" if COMM.size == 1 else f"{COMM.size} ranks"
