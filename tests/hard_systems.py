"""The table of systems that every configuration must solve."""

import functools
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

import dolfinx_accjacobi as aj
import forms
from algebra import (
    IS_COMPLEX,
    WORLD,
    Direct,
    dense,
    gathered,
    graph_laplacian,
    laplacian,
    to_petsc,
    vector,
    waves,
)


@dataclass
class System:
    A: PETSc.Mat
    b: PETSc.Vec
    direct: Direct
    guess: Any = 0.0
    rtol: float = 1e-10
    error: float = 1e-6
    keep: Any = None  # a mesh, whose communicator the matrix needs


def of_forms(problem, nullspace=None, **keywords):
    A, b = problem.assembled()
    if nullspace is not None:
        A.setNullSpace(nullspace)
    return System(A, b, Direct(dense(A), gathered(b)), keep=problem, **keywords)


def of_matrix(matrix, cuts=None, block=1, convert=None, **keywords):
    A, rhs = to_petsc(matrix, cuts, block=block), matrix @ waves(matrix.shape[0])
    if convert is not None:
        A = convert(A)
    return System(A, vector(A, rhs), Direct(matrix.toarray(), rhs), **keywords)


def neumann(declared):
    V = forms.space(forms.square())
    constants = PETSc.NullSpace().create(constant=True, comm=WORLD) if declared else None
    return of_forms(forms.poisson(V, boundary=None), constants)


def floating(domain, declared):
    V = forms.space(domain(), vector=True)
    return of_forms(
        forms.elasticity(V, boundary=None), aj.rigid_body_modes(V) if declared else None
    )


def bodies(declared):
    """Three equal bodies: on 1 and on 3 ranks every block is singular."""
    system = of_matrix(sp.block_diag([laplacian(6, 6, neumann=True)] * 3))
    if declared:
        modes = [vector(system.A, (np.arange(108) // 36 == k) / 6) for k in range(3)]
        system.A.setNullSpace(PETSc.NullSpace().create(vectors=modes, comm=WORLD))
    return system


def units(coefficient, boundary):
    V = forms.space(forms.square())
    return of_forms(forms.poisson(V, coefficient, coefficient, boundary))


def jump(contrast):
    domain = forms.square()
    problem = forms.poisson(forms.space(domain), forms.inclusion(domain, contrast), boundary=0.0)
    return of_forms(problem, rtol=1e-8, error=1e-5)


def star():
    rim = sp.coo_matrix((np.ones(399), (np.zeros(399, int), np.arange(1, 400))), (400, 400))
    return of_matrix(sp.csgraph.laplacian(rim + rim.T).tocsr())


def hermitian():
    phases = sp.diags(np.exp(1j * np.arange(100.0) ** 2))
    twist = sp.diags([0.3j, -0.3j], [-1, 1], (100, 100))
    return of_matrix(phases.conj() @ (laplacian(10, 10) + twist + sp.eye(100) / 2) @ phases)


def stored_as(kind):
    def convert(A):
        A.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        return A.convert(kind, PETSc.Mat())

    return of_matrix(sp.kron(laplacian(7, 7), [[2, 1], [1, 2]]), block=2, convert=convert)


def nest():
    stiffness, coupling = to_petsc(laplacian(6, 6) + sp.eye(36)), to_petsc(-sp.eye(36))
    A = PETSc.Mat().createNest([[stiffness, coupling], [coupling, stiffness]], comm=WORLD)
    A.assemble()
    b = vector(A, waves(72))
    return System(A, b, Direct(dense(A.convert("aij", PETSc.Mat())), gathered(b)))


def lagrange(domain, degree):
    return of_forms(forms.poisson(forms.space(domain, degree)))


SYSTEMS = {
    "neumann": lambda: neumann(False),
    "neumann-declared": lambda: neumann(True),
    "floating-2d": lambda: floating(forms.square, False),
    "floating-2d-declared": lambda: floating(forms.square, True),
    "floating-3d": lambda: floating(forms.cube, False),
    "floating-3d-declared": lambda: floating(forms.cube, True),
    "bodies": lambda: bodies(False),
    "bodies-declared": lambda: bodies(True),
    "curl-curl": lambda: of_forms(forms.curl_curl(forms.cube(), 0.0)),
    "graph-with-zero-rows": lambda: of_matrix(graph_laplacian(200, 220, seed=1)),
    "star-graph": star,
    **{
        f"units-{coefficient:g}-boundary-{boundary:g}": functools.partial(
            units, coefficient, boundary
        )
        for coefficient in (1e-14, 1e-9, 1e12)
        for boundary in (0.0, 1.0)
    },
    "steel": lambda: of_forms(forms.elasticity(forms.space(forms.cube(), vector=True), 8e10)),
    "stiff-inclusion": lambda: jump(1e4),
    "soft-inclusion": lambda: jump(1e-8),
    "far-guess": lambda: of_matrix(laplacian(9, 9), guess=1e7 * np.cos(np.arange(81.0))),
    "one-by-one": lambda: of_matrix(sp.csr_matrix([[3.0]])),
    "first-rank-only": lambda: of_matrix(laplacian(15, 15), [0] + [225] * WORLD.size),
    "last-rank-only": lambda: of_matrix(laplacian(15, 15), [0] * WORLD.size + [225]),
    "cubic": lambda: lagrange(forms.square(4), 3),
    "quadrilaterals": lambda: lagrange(forms.square(5, "quadrilateral"), 2),
    "hexahedra": lambda: lagrange(forms.cube(5, "hexahedron"), 1),
    "dg": lambda: of_forms(forms.interior_penalty(forms.square(4))),
    "h-curl": lambda: of_forms(forms.curl_curl(forms.cube(), 1.0)),
    "mixed-space": lambda: of_forms(forms.mixed(forms.square(4))),
    "baij": lambda: stored_as("baij"),
    "sbaij": lambda: stored_as("sbaij"),
    "dense": lambda: stored_as("dense"),
    "nest": nest,
}
if IS_COMPLEX:
    SYSTEMS["hermitian"] = hermitian
