#!/bin/sh
# Usage: run_tests.sh PYTHON MPIEXEC MARKS RANKS...
# The tests that launch their own processes run beside the others, to save time.
python=$1 mpiexec=$2 marks=$3
shift 3
log=$(mktemp)
trap 'rm -f "$log"' EXIT
# With more ranks than cores, one that waits must make room for the others.
export MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=256
export OMPI_MCA_mpi_yield_when_idle=1
unset PYTHONDONTWRITEBYTECODE # hundreds of processes import the same files

"$python" -m pytest -q -m "launches and $marks" >"$log" 2>&1 &
launches=$!
status=0
for ranks in "$@"; do
    "$mpiexec" -n "$ranks" "$python" -m pytest -q -m "not launches and $marks" || { status=1; break; }
done
wait $launches || status=1
cat "$log"
exit $status
