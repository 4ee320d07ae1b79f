"""Times the assembly of a matrix, by our `reassemble_matrix` and by DOLFINx's own calls.

Both fill an AIJ matrix from one compiled form, by turns. Run it without mpiexec.
"""

from __future__ import annotations

import argparse
import json
import statistics
import sys
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import assemble_matrix, create_matrix
from petsc4py import PETSc
from ufl import div, dS, ds, dx, grad, inner, jump, sym

import launcher
from dolfinx_accjacobi import reassemble_matrix
from meter import Meter
from tables import Ratio, table

WORLD = MPI.COMM_WORLD
_HEADER = ["form", "unknowns", "ranks", "repeated: ours ms", "DOLFINx's ms", "times sooner"]
_HEADER += ["first: times sooner", "second: times sooner", "same matrix"]
_MEMORY_HEADER = ["form", "ranks", "DOLFINx's peak MB", "our peak MB"]
_AGREEMENT = 1e-13  # relative, in the Frobenius norm: only the order of the sums may differ
_ASSEMBLIES = 5  # of each new matrix
_QUICK_CELLS = 3


def arguments_on(domain: mesh.Mesh, element: Any) -> tuple[ufl.Argument, ufl.Argument]:
    V = fem.functionspace(domain, element)
    return ufl.TrialFunction(V), ufl.TestFunction(V)


def poisson(domain: mesh.Mesh, degree: int) -> ufl.Form:
    u, v = arguments_on(domain, ("Lagrange", degree))
    return inner(grad(u), grad(v)) * dx


def elasticity(domain: mesh.Mesh, degree: int) -> ufl.Form:
    u, v = arguments_on(domain, ("Lagrange", degree, (domain.geometry.dim,)))
    return (2 * inner(sym(grad(u)), sym(grad(v))) + 1.5 * inner(div(u), div(v))) * dx


def neo_hooke(domain: mesh.Mesh, degree: int) -> ufl.Form:
    u = fem.Function(fem.functionspace(domain, ("Lagrange", degree, (3,))))
    stretch = ufl.Identity(3) + grad(u)
    volume = ufl.ln(ufl.det(stretch))
    energy = (inner(stretch, stretch) / 2 - volume + 0.75 * volume**2) * dx(degree=1)
    return ufl.derivative(ufl.derivative(energy, u), u)


def interior_penalty(domain: mesh.Mesh, degree: int) -> ufl.Form:
    u, v = arguments_on(domain, ("DG", degree))
    n = ufl.FacetNormal(domain)
    fluxes = inner(ufl.avg(grad(u)), jump(v, n)) + inner(jump(u, n), ufl.avg(grad(v)))
    penalty = 1e3 * inner(jump(u), jump(v))
    return inner(grad(u), grad(v)) * dx + (penalty - fluxes) * dS + inner(u, v) * ds


def stokes(domain: mesh.Mesh, degree: int) -> ufl.Form:
    cell = domain.basix_cell()
    velocity = basix.ufl.element("Lagrange", cell, degree, shape=(domain.geometry.dim,))
    pressure = basix.ufl.element("Lagrange", cell, degree - 1)
    element = basix.ufl.mixed_element([velocity, pressure])
    (u, p), (v, q) = map(ufl.split, arguments_on(domain, element))
    return (inner(grad(u), grad(v)) - inner(p, div(v)) - inner(div(u), q)) * dx


def maxwell(domain: mesh.Mesh, degree: int) -> ufl.Form:
    u, v = arguments_on(domain, ("N1curl", degree))
    return (inner(ufl.curl(u), ufl.curl(v)) + inner(u, v)) * dx


# The form, its degree, the type of cell, and the cells along a side.
FORMS = {
    "Poisson, P1 triangles": (poisson, 1, "triangle", 400),
    "Poisson, P1 tetrahedra": (poisson, 1, "tetrahedron", 40),
    "Poisson, P3 tetrahedra": (poisson, 3, "tetrahedron", 8),
    "elasticity, P1 triangles": (elasticity, 1, "triangle", 250),
    "elasticity, P1 tetrahedra": (elasticity, 1, "tetrahedron", 24),
    "elasticity, P2 triangles": (elasticity, 2, "triangle", 100),
    "elasticity, P2 tetrahedra": (elasticity, 2, "tetrahedron", 10),
    "elasticity, Q1 hexahedra": (elasticity, 1, "hexahedron", 14),
    "neo-Hooke, P1 tetrahedra": (neo_hooke, 1, "tetrahedron", 18),
    "interior penalty, P1 triangles": (interior_penalty, 1, "triangle", 120),
    "Stokes, P2-P1 triangles": (stokes, 2, "triangle", 90),
    "Maxwell, lowest order tetrahedra": (maxwell, 1, "tetrahedron", 20),
}


def as_dolfinx(A: PETSc.Mat, a: fem.Form, bcs: list[fem.DirichletBC]) -> None:
    A.zeroEntries()
    assemble_matrix(A, a, bcs=bcs)
    A.assemble()


def problem_of(name: str, is_quick: bool) -> tuple[fem.Form, list[fem.DirichletBC]]:
    """The side x = 0 is held."""
    build, degree, cell, cells = FORMS[name]
    dim = 2 if cell == "triangle" else 3
    create_mesh = mesh.create_unit_square if dim == 2 else mesh.create_unit_cube
    counts = [_QUICK_CELLS if is_quick else cells] * dim
    domain = create_mesh(
        WORLD, *counts, mesh.CellType[cell], ghost_mode=mesh.GhostMode.shared_facet
    )
    form = build(domain, degree)
    V = form.arguments()[0].ufl_function_space()
    side = mesh.locate_entities_boundary(domain, dim - 1, lambda x: np.isclose(x[0], 0))
    dofs = fem.locate_dofs_topological(V, dim - 1, side)
    return fem.form(form), [fem.dirichletbc(fem.Function(V), dofs)]


def peak_bytes(assemble: Callable[..., None], a: fem.Form, bcs: list[fem.DirichletBC]) -> int:
    """Of creating a matrix and assembling it twice, over all ranks."""
    meter = Meter(weighs=True)
    A = create_matrix(a)
    for _ in range(2):
        assemble(A, a, bcs)
    peak = meter.peak_bytes()
    A.destroy()
    return peak


def measure(name: str, arguments: argparse.Namespace) -> dict[str, Any]:
    a, bcs = problem_of(name, arguments.quick)
    clock = time.process_time if arguments.cpu else time.perf_counter
    ways = {"ours": reassemble_matrix, "theirs": as_dolfinx}
    record: dict[str, Any] = {"form": name, "ranks": WORLD.size, "ours": [], "theirs": []}
    for _ in range(arguments.repeats):
        matrices = {whose: create_matrix(a) for whose in ways}
        for whose in ways:
            record[whose].append([])
        for whose, assemble in [*ways.items()] * _ASSEMBLIES:
            WORLD.barrier()
            began = clock()
            assemble(matrices[whose], a, bcs)
            record[whose][-1].append(WORLD.allreduce(clock() - began, MPI.MAX))
        ours, theirs = matrices.values()
        ours.axpy(-1, theirs, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        record |= {"unknowns": ours.getSize()[0], "difference": ours.norm() / theirs.norm()}
        ours.destroy()
        theirs.destroy()
    return record | {"peaks": [peak_bytes(way, a, bcs) for way in (as_dolfinx, reassemble_matrix)]}


def row(record: dict[str, Any]) -> list[object]:
    def medians(turns: slice) -> list[float]:
        """Ours and DOLFINx's, over those assemblies of each new matrix."""
        series = record["ours"], record["theirs"]
        return [statistics.median(t for times in each for t in times[turns]) for each in series]

    first, second, repeated = map(medians, (slice(0, 1), slice(1, 2), slice(2, None)))
    return [
        record["form"],
        f"{record['unknowns']:,}",
        record["ranks"],
        *(f"{1e3 * seconds:.1f}" for seconds in repeated),
        *(Ratio(theirs / ours) for ours, theirs in (repeated, first, second)),
        f"{'yes' if record['difference'] <= _AGREEMENT else 'NO'} ({record['difference']:.0e})",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--ranks", nargs="+", type=int, default=[1, 2])
    add("--repeats", type=int, default=3, help="new matrices, each assembled five times")
    add("--quick", action="store_true", help="tiny meshes, to see that all runs")
    add("--cpu", action="store_true", help="CPU time, for a busy machine and one rank")
    add("--worker", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.worker:
        records = [measure(name, arguments) for name in FORMS]
        return PETSc.Sys.Print(json.dumps(records))
    records = []
    for ranks in arguments.ranks:
        process = launcher.start(ranks, "assembly.py", "--worker", *sys.argv[1:])
        records += json.loads(launcher.last_line(process))
    print(table("Assembly of a matrix", _HEADER, [row(record) for record in records]))
    peaks = [
        [r["form"], r["ranks"], *(f"{peak / 1e6:.0f}" for peak in r["peaks"])] for r in records
    ]
    print(table("Memory of a matrix and its repeated assembly", _MEMORY_HEADER, peaks))
    if not all(record["difference"] <= _AGREEMENT for record in records):
        raise SystemExit("Some matrices differ")


if __name__ == "__main__":
    main()
