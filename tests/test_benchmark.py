"""The benchmark keeps working. Its times are not judged here."""

import os
import subprocess
import sys

import pytest

from algebra import needs_real
from launch import ROOT


@needs_real
@pytest.mark.launches
def test_quick_mode_runs_every_case():
    command = [sys.executable, ROOT / "benchmarks" / "run.py", "--quick", "--ranks", "2"]
    # os.environ lacks what MPI_Init added to this process, which would confuse mpiexec.
    result = subprocess.run(command, env=os.environ, capture_output=True, text=True, timeout=800)
    assert result.returncode == 0, result.stderr
    rows = [
        line.split(" | ") for line in result.stdout.splitlines() if line.startswith("| default")
    ]
    assert len(rows) == 8 and all(float(row[-1].rstrip("| ")) <= 1e-8 for row in rows)
    assert "| mass | 2 |" in result.stdout and "compiling s" in result.stdout
