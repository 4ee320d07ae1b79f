"""How much memory a rank counts on."""

import pytest

from dolfinx_accjacobi.runtime.machine import free_memory, launched_on_node


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        ("0::/slurm/job/step", {"slurm/job/memory.max": 5000, "slurm/job/step/memory.max": "max"}),
        ("0::/job", {"memory.max": 9000, "job/memory.max": 5000, "other/memory.max": 1}),
        ("0::/", {"memory.max": 5000}),
        ("0::/", {"memory.max": 8000, "memory.stat": "anon 3000\nfile 4000"}),
        (
            "7:cpu:/other\n4:memory:/slurm/job",
            {
                "memory/slurm/job/memory.limit_in_bytes": 5000,
                "memory/other/memory.limit_in_bytes": 1,
            },
        ),
    ],
)
def test_what_is_free_under_the_limit_of_the_own_cgroup_or_a_parent(groups, files, tmp_path):
    files = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in (files | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert free_memory(1, tmp_path) == 5000 and free_memory(4, tmp_path) == 1250


@pytest.mark.parametrize(
    ("environment", "expected"),
    [
        ({}, 0),
        ({"MPI_LOCALNRANKS": "4", "SLURM_STEP_TASKS_PER_NODE": "1(x2)"}, 4),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "8"}, 8),
        ({"SLURM_STEP_TASKS_PER_NODE": "16(x30),15"}, 16),
    ],
)
def test_ranks_of_a_node(environment, expected):
    assert launched_on_node(environment) == expected
