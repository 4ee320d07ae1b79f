"""Starts Python, alone or under this stack's mpiexec, for tests that need their own processes."""

import os
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
_BESIDE_PYTHON = Path(sys.executable).with_name("mpiexec")
MPIEXEC = str(_BESIDE_PYTHON) if _BESIDE_PYTHON.exists() else "mpiexec"


def start(*arguments, ranks=2, env=None, cwd=ROOT):
    """`ranks=None` starts plain Python, which may then run mpiexec itself."""
    launcher = [] if ranks is None else [MPIEXEC, "-n", str(ranks)]
    return subprocess.Popen(
        [*launcher, sys.executable, *map(str, arguments)],
        cwd=cwd,
        # os.environ lacks what MPI_Init added to this process, which would confuse mpiexec.
        env=os.environ | (env or {}),
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process, timeout=240):
    try:
        stdout, stderr = process.communicate(timeout=timeout)
    except subprocess.TimeoutExpired:
        process.terminate()  # unlike a kill, mpiexec passes this on to the ranks
        raise
    return subprocess.CompletedProcess(process.args, process.returncode, stdout, stderr)


def launch(*arguments, ranks=2, timeout=240, env=None, cwd=ROOT):
    return finish(start(*arguments, ranks=ranks, env=env, cwd=cwd), timeout)


def output_of(*arguments, **keywords):
    result = launch(*arguments, **keywords)
    assert result.returncode == 0, result.stdout[-2000:] + result.stderr[-4000:]
    return result.stdout
