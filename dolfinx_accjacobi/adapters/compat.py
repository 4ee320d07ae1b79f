"""Differences between DOLFINx versions, found by looking at features."""

from __future__ import annotations

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx.fem.petsc as fem_petsc
import numpy as np
from petsc4py import PETSc

_PARAMETERS = inspect.signature(fem_petsc.LinearProblem.__init__).parameters
_OLD_NAMES = {"form_compiler_options": "form_compiler_params", "jit_options": "jit_params"}


def problem_arguments(prefix: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords for this version's LinearProblem. Before 0.10 it makes its own prefix."""
    arguments = {
        name if name in _PARAMETERS else _OLD_NAMES.get(name, name): value
        for name, value in keywords.items()
        if value is not None
    }
    if "petsc_options_prefix" in _PARAMETERS:
        arguments["petsc_options_prefix"] = prefix
    return arguments


def functions_of(problem: Any) -> list[Any]:
    return list(problem.u) if isinstance(problem.u, Sequence) else [problem.u]


def owned_values(function: Any) -> np.ndarray:
    dofmap = function.function_space.dofmap
    return function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def assemble_matrices(problem: Any) -> None:
    pairs = [(problem.A, problem.a)]
    if getattr(problem, "P_mat", None) is not None:
        pairs.append((problem.P_mat, problem.preconditioner))
    for matrix, form in pairs:
        matrix.zeroEntries()
        fem_petsc.assemble_matrix(matrix, form, bcs=problem.bcs or [])
        matrix.assemble()


def assemble_rhs(problem: Any) -> None:
    b, bcs = problem.b, problem.bcs or []
    parts = b.getNestSubVecs() if b.getType() == "nest" else [b]
    for part in parts:
        with part.localForm() as local:
            local.set(0)
    fem_petsc.assemble_vector(b, problem.L)
    if isinstance(problem.u, Sequence):  # block and nest forms, from 0.10
        from dolfinx.fem import bcs_by_block, extract_function_spaces

        fem_petsc.apply_lifting(
            b, problem.a, bcs=bcs_by_block(extract_function_spaces(problem.a, 1), bcs)
        )
        bcs = bcs_by_block(extract_function_spaces(problem.L), bcs)
    else:
        fem_petsc.apply_lifting(b, [problem.a], bcs=[bcs])
    for part in parts:
        part.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    fem_petsc.set_bc(b, bcs)
