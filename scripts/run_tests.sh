#!/bin/sh
# Usage: run_tests.sh PYTHON MPIEXEC RANKS...
# The tests that launch their own processes run beside the first count of ranks, to save time.
python=$1 mpiexec=$2 first=$3
shift 3
log=$(mktemp)
trap 'rm -f "$log"' EXIT

"$python" -m pytest -q -m launches >"$log" 2>&1 &
launches=$!
"$mpiexec" -n "$first" "$python" -m pytest -q -m "not launches"
status=$?
wait $launches || status=1
cat "$log"
[ $status = 0 ] || exit $status

for ranks in "$@"; do
    "$mpiexec" -n "$ranks" "$python" -m pytest -q -m "not launches" || exit
done
