"""Every finite element demo runs small on 2 ranks."""

import re

from mpi4py import MPI  # noqa: F401  (the wheels need MPI loaded before PETSc)

import numpy as np
import pytest
from petsc4py import PETSc

from demo_runs import error_of, is_picture, needs_dolfinx, number_after, output_of, tables
from launch import ROOT, launch

pytestmark = [pytest.mark.launches, needs_dolfinx]
needs_real_scalars = pytest.mark.skipif(
    np.issubdtype(PETSc.ScalarType, np.complexfloating), reason="its forms are for real scalars"
)


@pytest.mark.parametrize(("name", "refinements"), [("poisson", 1), ("elasticity", 0)])
def test_first_demos_agree_with_a_direct_solve(name, refinements, tmp_path):
    text = output_of(f"{name}.py", "--refine", refinements, "--output", tmp_path / "new")
    *rows, direct = tables(text)[0]
    assert direct["solver"].endswith("direct")
    assert all(float(row["error"]) < 1e-5 for row in rows)
    by_solver = {row["solver"]: row for row in rows}
    assert "AccJacobi, default" in by_solver
    block, cg = by_solver["AccJacobi, block J + Nesterov"], by_solver["CG + Jacobi"]
    assert re.fullmatch("block J.*, nesterov", block["what ran"])
    assert min(float(block["error"]), float(cg["error"])) > 0
    assert 0 < int(block["reductions"]) < int(block["iterations"]) / 2
    assert int(cg["reductions"]) == pytest.approx(3 * int(cg["iterations"]), abs=5)
    assert "<Attribute" in (tmp_path / "new" / f"{name}.xdmf").read_text()


@needs_real_scalars
def test_the_contact_demo_finds_hertzs_pressure():
    text = output_of("contact.py", "--cells", 16)
    assert number_after("Relative difference", text) < 0.1
    assert re.search(r"ours +\d", text) and "gpcg + ICC" in text


@needs_real_scalars
def test_the_readmes_example_solves_its_problem(tmp_path):
    (example,) = re.findall(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)
    check = "x = V.tabulate_dof_coordinates()[:, 0]\n"
    check += "assert abs(uh.x.array - (x - x**2 / 2)).max() < 1e-4\n"
    (tmp_path / "example.py").write_text(example + check)
    result = launch(tmp_path / "example.py")
    assert result.returncode == 0, result.stderr
    assert result.stdout.startswith("Converged")


_RECIPES_CHECK = """
def gap(values, exact):
    return square.comm.allreduce(abs(values - exact[: len(values)]).max(), MPI.MAX)

s = V.tabulate_dof_coordinates()[:, 0]
parabola, height = s - s**2 / 2, W.tabulate_dof_coordinates()[:, 1]
assert gap(steady.x.array, parabola) < 1e-3 and gap(heat.x.array, steady.x.array) < 1e-4
assert gap(w.x.array + w.x.array**3 / 3, parabola) < 1e-3  # Kirchhoff's transformation
assert gap(X.getDenseArray()[:, 7] / 8, steady.x.array) < 1e-6
assert gap(solution.array_r, steady.x.array) < 1e-6
assert abs(eps.getEigenvalue(0).real / (np.pi / 2) ** 2 - 1) < 1e-3
assert gap(velocity.x.array[::2], height * (1 - height) / 2) < 1e-6
assert stokes.solver.getIterationNumber() < 150
assert gap(current.x.array[::2], height * (1 - height) / 2) < 1e-5
free = np.minimum(V.tabulate_dof_coordinates()[:, 0], 0.6)  # beyond it lies the obstacle
assert tao.getConvergedReason() > 0 and gap(membrane.array_r, 0.6 * free - free**2 / 2) < 1e-3
assert gap(pressed.x.array, 0.6 * free - free**2 / 2) < 1e-3 and abs(reactions.sum() + 0.4) < 0.02
assert abs(damage.x.array - 0.75).max() < 1e-7
"""


@needs_real_scalars
def test_the_recipes_give_exact_solutions(tmp_path):
    pytest.importorskip("slepc4py")
    page = (ROOT / "docs" / "recipes.md").read_text()
    recipes = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    (tmp_path / "recipes.py").write_text("".join(recipes) + _RECIPES_CHECK)
    result = launch(tmp_path / "recipes.py")
    assert result.returncode == 0, result.stderr


@needs_real_scalars
@pytest.mark.parametrize("name", ["heat", "neumann", "nonlinear"])
def test_short_demos_converge_at_second_order(name):
    coarse, fine = (output_of(f"{name}.py", "--cells", cells) for cells in (12, 24))
    ratio = number_after("L2 error", coarse) / number_after("L2 error", fine)
    assert ratio == pytest.approx(4, rel=0.1)


@needs_real_scalars
def test_a_square_beam_gives_way_alike_in_every_direction():
    text = output_of("load_cases.py", "--cells", 6)
    least, largest = (number_after(f"{word} deflection", text) for word in ("Least", "Largest"))
    assert least == pytest.approx(largest, rel=1e-5)
    assert least == pytest.approx(number_after("Timoshenko's beam", text), rel=0.02)


@needs_real_scalars
def test_lobpcg_finds_the_modes_of_a_cube():
    pytest.importorskip("slepc4py")
    values = output_of("eigenmodes.py", "--cells", 20).splitlines()[-1].split()[1:]
    assert list(map(float, values)) == pytest.approx([3, 6, 6, 6, 9, 9, 9, 11, 11, 11], rel=0.02)


@needs_real_scalars
def test_a_cubic_magnet_has_a_demagnetising_factor_of_a_third():
    text = output_of("magnetostatics.py", "--cells", 16)
    assert number_after("in the magnet", text) == pytest.approx(2 / 3 * (1 - 1 / 64), rel=0.15)


@pytest.mark.parametrize(("problem", "mesh"), [("poisson", "bracket"), ("elasticity", "plate")])
def test_comparison_brings_all_solvers_to_one_residual(problem, mesh, tmp_path):
    text = output_of("compare.py", "--problem", problem, "--mesh", mesh, "--output", tmp_path)
    (rows,) = tables(text)
    assert len(rows) == 8
    assert all(row["converged"] == "yes" for row in rows)
    assert all(0 < float(row["true residual"]) < 1.1e-8 for row in rows)
    assert all(float(row["error"]) < 1e-6 for row in rows[:-1])
    iterations = {row["solver"]: int(row["iterations"]) for row in rows[:-1]}
    assert iterations["CG + GAMG"] < iterations["CG + Jacobi"]
    assert iterations["AccJacobi, block J"] < iterations["AccJacobi, paper's method"]
    assert is_picture(tmp_path / f"compare_{problem}_{mesh}.png")
    assert is_picture(tmp_path / f"part_{problem}_{mesh}.png")


def test_comparison_takes_a_degree(tmp_path):
    arguments = "--mesh", "plate", "--degree", 2, "--solvers", "default", "mumps"
    text = output_of("compare.py", *arguments, "--output", tmp_path)
    # Euler's formula gives the edges of 984 vertices and the triangles around 3 holes.
    plate = (ROOT / "meshes" / "plate.xdmf").read_text()
    edges = 984 + int(re.search(r'NumberOfElements="(\d+)"', plate)[1]) + 2
    assert f"{984 + edges:,} unknowns" in text
    assert float(tables(text)[0][0]["error"]) < 1e-6


def test_comparison_shows_a_solver_that_gives_up(tmp_path):
    arguments = "--solvers", "paper", "cg", "--max-it", 5, "--output", tmp_path
    (rows,) = tables(output_of("compare.py", *arguments))
    assert [(row["iterations"], row["converged"][:3]) for row in rows] == [("5", "no:")] * 2


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--mesh", "meshes/plates.xdmf"], "holds: bracket.xdmf, plate.xdmf"),
        (["--mesh", "plate", "--fixed", "9"], "Its tags are: 1, 2, 3"),
        (["--refine", "-1"], "at least 0"),
    ],
)
def test_comparison_explains_bad_input(arguments, message, tmp_path):
    assert message in error_of("compare.py", *arguments, "--output", tmp_path)
