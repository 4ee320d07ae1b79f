"""Starts the benchmarks' processes, and keeps their results as lines of JSON."""

from __future__ import annotations

import gc
import json
import math
import os
import subprocess
import sys
import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

HERE = Path(__file__).resolve().parent
# With threads, Scotch partitions a mesh differently in every run.
_ONE_THREAD = dict.fromkeys(
    ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "SCOTCH_PTHREAD_NUMBER"], "1"
)
# pip has cached the bytecode of DOLFINx, but not that of a checkout.
_CACHED_BYTECODE = {"PYTHONDONTWRITEBYTECODE": ""}


def start(ranks: int, script: str, *arguments: str, **variables: str) -> subprocess.Popen:
    """Under the mpiexec of this Python's stack. Its errors go to our own stderr."""
    beside_python = Path(sys.executable).with_name("mpiexec")
    mpiexec = str(beside_python) if beside_python.exists() else "mpiexec"
    return subprocess.Popen(
        [mpiexec, "-n", str(ranks), sys.executable, str(HERE / script), *arguments],
        env=os.environ | _ONE_THREAD | _CACHED_BYTECODE | variables,
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        text=True,
    )


def last_line(process: subprocess.Popen, timeout: float = math.inf) -> str:
    try:
        output, _ = process.communicate(timeout=timeout if timeout < math.inf else None)
    except subprocess.TimeoutExpired:
        process.terminate()  # unlike a kill, mpiexec passes this on to the ranks
        process.communicate()
        raise
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, process.args)
    return output.splitlines()[-1]


def new_results(path: Path | None, name: str) -> Path:
    path = path or HERE / "results" / f"{name}-{time.strftime('%Y%m%d-%H%M%S')}.jsonl"
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text("")
    print(f"Saving to {path}\n", flush=True)
    return path


def save(path: Path, record: dict[str, Any]) -> None:
    with path.open("a") as file:
        print(json.dumps(record), file=file)


def load(paths: Iterable[Path]) -> list[dict[str, Any]]:
    return [json.loads(line) for path in paths for line in path.read_text().splitlines()]


def record_rows(
    compare: Callable[[str], dict[str, Any]], cases: list[str], output: Path | None
) -> list[list[Any]]:
    """Inside mpiexec: the row of each case, which the first rank adds to `output` too."""
    from petsc4py import PETSc

    gc.disable()  # DOLFINx's destructors are collective, so all ranks must collect at once
    world, rows = PETSc.COMM_WORLD, []
    for name in cases:
        record = compare(name)
        rows.append(list(record.values()))
        gc.collect()
        PETSc.garbage_cleanup(world)
        if output and world.rank == 0:
            save(output, record | {"ranks": world.size})
    return rows
