"""Differences between DOLFINx versions, found by looking at features."""

import inspect
from collections.abc import Mapping, Sequence
from typing import Any

import dolfinx.cpp
import dolfinx.fem
import dolfinx.fem.petsc as fem_petsc
import numpy as np
from petsc4py import PETSc

_PARAMETERS = inspect.signature(fem_petsc.LinearProblem.__init__).parameters
HAS_SNES_PROBLEM = "petsc_options_prefix" in _PARAMETERS  # both came with 0.10
_OLD_NAMES = {"form_compiler_options": "form_compiler_params", "jit_options": "jit_params"}


def problem_arguments(prefix: str, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Keywords for this version's LinearProblem. Before 0.10 it makes its own prefix."""
    arguments = {
        name if name in _PARAMETERS else _OLD_NAMES.get(name, name): value
        for name, value in keywords.items()
        if value is not None
    }
    if HAS_SNES_PROBLEM:
        arguments["petsc_options_prefix"] = prefix
    return arguments


def is_space(V: object) -> bool:
    """In 0.7 the name FunctionSpace is a function's."""
    return isinstance(V, getattr(dolfinx.fem, "FunctionSpaceBase", dolfinx.fem.FunctionSpace))


def lagrange_space(mesh: Any, degree: int) -> Any:
    create = getattr(dolfinx.fem, "functionspace", dolfinx.fem.FunctionSpace)
    return create(mesh, ("Lagrange", degree))


def is_mixed(V: Any) -> bool:
    """By name, since the class has moved, and old vector elements derive from it."""
    return type(V.ufl_element()).__name__.endswith("MixedElement")


def entries(table: Any) -> np.ndarray:
    """Those of an array, or of the adjacency list that older versions have in its place."""
    return getattr(table, "array", table)


def reference_points(element: Any) -> np.ndarray:
    points = element.interpolation_points
    return points() if callable(points) else points


def _coordinate_element(geometry: Any) -> Any:
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def geometry_nodes(geometry: Any) -> np.ndarray:
    """The rows of `geometry.x` for each cell."""
    tables = getattr(geometry, "dofmaps", None)  # a method in 0.8
    table = tables[0] if isinstance(tables, Sequence) else geometry.dofmap
    return entries(table).reshape(-1, _coordinate_element(geometry).create_dof_layout().num_dofs)


def geometry_vertices(geometry: Any, count: int) -> np.ndarray:
    """Those of its `count` vertices, which a tensor-product element does not number first."""
    layout = _coordinate_element(geometry).create_dof_layout()
    return geometry_nodes(geometry)[:, [layout.entity_dofs(0, k)[0] for k in range(count)]]


def geometry_basis(geometry: Any, points: np.ndarray) -> np.ndarray:
    """The weight of each of a cell's geometry nodes at each reference point."""
    unit_nodes = np.eye(geometry_nodes(geometry).shape[1], dtype=geometry.x.dtype)
    return _coordinate_element(geometry).push_forward(points.astype(unit_nodes.dtype), unit_nodes)


def functions_of(problem: Any) -> list[Any]:
    return list(problem.u) if isinstance(problem.u, Sequence) else [problem.u]


def spaces_of(problem: Any) -> list[Any]:
    return [function.function_space for function in functions_of(problem)]


def owned_values(function: Any) -> np.ndarray:
    dofmap = function.function_space.dofmap
    return function.x.array[: dofmap.index_map.size_local * dofmap.index_map_bs]


def are_alike(first: Any, second: Any) -> bool:
    """Whether two Functions have their unknowns in the same places."""
    V, W = first.function_space, second.function_space
    has_same_cells = V.mesh is W.mesh and V.ufl_element() == W.ufl_element()
    return has_same_cells and np.array_equal(entries(V.dofmap.list), entries(W.dofmap.list))


def finish_configuration(problem: Any, prefix: str) -> None:
    """What DOLFINx's constructor does once its KSP has read the options."""
    if not HAS_SNES_PROBLEM:
        for target in (problem.A, problem.b):
            target.setOptionsPrefix(prefix)
            target.setFromOptions()
    elif problem.A.getType() == "nest":
        name_splits(problem, problem.solver.getPC(), problem.A)


def name_splits(problem: Any, pc: PETSc.PC, nest: PETSc.Mat) -> None:
    """Tell a fieldsplit the blocks, under DOLFINx's names."""
    stems = ["" if u.name == "f" else f"{u.name}_" for u in problem.u]
    names = [f"{stem}{number}" for number, stem in enumerate(stems)]
    pc.setFieldSplitIS(*zip(names, nest.getNestISs()[0], strict=True))


def compiled(form: Any) -> Any:
    """The C++ form, which alone lists its coefficients."""
    return getattr(form, "_cpp_object", form)


def parts_of(vector: PETSc.Vec) -> list[PETSc.Vec]:
    return vector.getNestSubVecs() if vector.getType() == "nest" else [vector]


def matrices_with_forms(problem: Any) -> list[tuple[PETSc.Mat, Any]]:
    pairs = [(problem.A, problem.a)]
    if getattr(problem, "P_mat", None) is not None:
        pairs.append((problem.P_mat, problem.preconditioner))
    return pairs


def fits_csr(form: Any) -> bool:
    """Whether it is one form on one space, in a version whose MatrixCSR we know."""
    if not (HAS_SNES_PROBLEM and isinstance(form, dolfinx.fem.Form)):
        return False
    spaces = form.function_spaces
    return len(spaces) == 2 and spaces[0] is spaces[1] and form.dtype == PETSc.ScalarType


def set_unit_diagonal(csr: Any, form: Any, bcs: Sequence[Any]) -> None:
    conditions = [bc._cpp_object for bc in bcs]
    dolfinx.cpp.fem.insert_diagonal(csr._cpp_object, form.function_spaces[0], conditions, 1.0)


def assemble_rhs(problem: Any) -> None:
    b, bcs = problem.b, problem.bcs or []
    parts = parts_of(b)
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
