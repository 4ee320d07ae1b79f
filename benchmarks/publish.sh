#!/bin/sh
# Measures the manual's figures into benchmarks/published/. Run it on an idle machine, in the
# environment of `make test`. Its arguments name the parts to measure; by default all are.
cd "$(dirname "$0")" || exit 1
export OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 SCOTCH_PTHREAD_NUMBER=1
mkdir -p published
# The peers that are left out here have never been the best.
peers="cg+jacobi cg+icc cg+gamg cg+hypre cg+gamg-fenics cg+hypre-fenics cg+ams mumps"
guesses='^(?!hypre as)([^,]*$|.*Fischer 3|(ICC|GAMG).*last)'

on_both() {
    rm -f "$result.jsonl"
    for ranks in 1 2; do mpiexec -n $ranks python "$@" --output "$result.jsonl"; done
}

# For counts on more ranks than cores, where a rank that waits must make room.
crowded() {
    MPIR_CVAR_CH4_PROGRESS_THROTTLE=1 MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT=256 \
        mpiexec -n 32 python "$@"
}

first_solves() {
    # shellcheck disable=SC2086
    python run.py --patience 1 --solvers default $peers --output "$result.jsonl" "$@"
}

for part in ${*:-ordinary bounded scripts cheap jobs awkward hard newton assembly block unseen paper weak ranks}; do
    result=published/$part
    case $part in
    ordinary) first_solves ;;
    hard | awkward | unseen) first_solves --mode "$part" ;;
    bounded) on_both bounded.py --growth obstacle signorini damage ;;
    cheap) on_both cheap.py --repeats 3 ;;
    jobs)
        on_both jobs.py --peers "$guesses" --jobs heat newmark newmark-fine loads simp eigenmodes \
            heat-2d newmark-2d loads-2d simp-2d eigenmodes-2d
        ;;
    scripts)
        python scripts.py --solids --output "$result.jsonl"
        python scripts.py --solvers cg+hypre --scripts 3d-10k 3d-300k heat-160k \
            --output "$result-scalar.jsonl"
        ;;
    newton)
        mpiexec -n 2 python newton.py --repeats 1 --cases hyperelasticity bending diffusion >"$result.md"
        ;;
    assembly) python assembly.py >"$result.md" ;;
    block)
        python run.py --mode block --solvers block-nesterov cg+jacobi cg+gamg --output "$result.jsonl" \
            --cases square-100k square elasticity-2d-100k
        ;;
    paper)
        for problem in "poisson --mesh plate --refine 2" "poisson --mesh bracket --refine 1" \
            "elasticity --mesh plate --refine 1" "elasticity --mesh bracket --refine 1"; do
            # shellcheck disable=SC2086
            mpiexec -n 2 python ../demos/compare.py --problem $problem --output ../output \
                --solvers paper cg cg-jacobi block default
        done >"$result.md"
        mpiexec -n 2 python ../demos/paper/scaling.py --cells 70 --output ../output >>"$result.md"
        ;;
    weak)
        crowded ../demos/paper/scaling.py --ranks 2 8 32 --weak --cells 17 --output ../output |
            sed '/^MODEL/,$d' >"$result.md"
        ;;
    ranks)
        for problem in poisson elasticity; do
            crowded ../demos/scaling.py --problem $problem --unknowns-per-rank 10000 --ranks 1 8 32 \
                --studies strong --metric multilevel --repeats 1 --peers
        done >"$result.md"
        ;;
    esac
done
