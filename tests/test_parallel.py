"""Runs that really start mpirun."""

import subprocess
import sys
from pathlib import Path

import pytest

import darcyx
from support import CHANNEL, COLUMN, MPIRUN, command, make, paper, save, solve, summary_of


@pytest.mark.parametrize(
    ("name", "values"),
    [
        ("qian-table1", {}),
        ("biswas-table5.1", {}),
        ("cao-table2", {}),
        ("choi-table6.1", {}),
        ("choi-table6.1", {"discretization.degree": 1, "mesh.cell": "quadrilateral"}),
    ],
)
def test_the_same_errors_on_one_two_and_three_ranks(name, values):
    case = paper(
        name, values | {"mesh.cells": [8, 8], "time.steps": 4, "output.fields": False, "probe": [{"at": [0.5, 0.5]}]}
    )
    alone = solve(case)
    for ranks in (2, 3):
        command("run", save(case), "--overwrite", ranks=ranks)
        together = summary_of("case.out")
        assert together["ranks"] == ranks
        for field, norms in alone["errors"].items():
            assert together["errors"][field] == pytest.approx(norms, rel=1e-6)
        for field, value in alone["probes"]["probe1"].items():
            assert together["probes"]["probe1"][field] == pytest.approx(value, rel=1e-6, abs=1e-9)


SPARSE = {
    "one cell": (COLUMN, {"mesh.cells": [1, 1], "mesh.cell": "quadrilateral", "solver.linear": "iterative"}),
    "two cells": (
        COLUMN,
        {
            "model": "unsteady-darcy",
            "mesh.cells": [1, 1],
            "material": {"drag": 1e5},
            "boundary": {"xmin": {"pressure": 1}, "xmax": {"pressure": 0}},
        },
    ),
    "well": (
        COLUMN,
        {"model": "pre-darcy", "material.exponent": 0.3, "well": [{"at": [1, 1], "head": -1, "radius": 0.01}]},
    ),
    "corner conduit": (
        CHANNEL,
        {
            "regions.conduit": "y > 0 and x < 0.0034",
            "boundary.xmin": {"rate": 1e-7},
            "boundary.ymin.head": 0.1,
            "solver.linear": "iterative",
        },
    ),
}


@pytest.mark.parametrize("name", SPARSE)
def test_ranks_without_cells_wells_or_conduit(name):
    command("run", save(*SPARSE[name]), "-n", 3)
    assert summary_of("case.out")["inflow"] == pytest.approx(solve(*SPARSE[name])["inflow"], rel=1e-6, abs=0)


def test_an_error_on_one_rank_ends_all_with_one_message():
    Path("faulty.py").write_text(
        "import darcyx.simulation, darcyx.cli.main, darcyx.results.probes as probes\n"
        "from mpi4py import MPI\n"
        "def fail(*_): raise MemoryError\n"
        "if MPI.COMM_WORLD.rank == 1: probes.Probes.record = fail\n"
        "darcyx.cli.main.main()\n"
    )
    done = subprocess.run(
        [MPIRUN, "-n", "2", sys.executable, "faulty.py", "run", save(COLUMN)],
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 1
    assert done.stderr.count("out of memory") == 1


def test_the_wrong_mpirun_is_noticed():
    text = command("run", save(COLUMN), env={"OMPI_COMM_WORLD_SIZE": "4", "OMPI_COMM_WORLD_RANK": "0"}, code=2)
    assert "each is alone" in text
    assert not Path("case.out").exists()


def test_the_cache_can_move_and_heals_itself(tmp_path):
    cache = {"DARCYX_CACHE": str(tmp_path / "cache")}
    command("check", save(COLUMN, {"probe": None, "boundary": {}}), env=cache)
    entry = next((tmp_path / "cache").glob("*.so"))
    entry.write_text("damaged")
    (tmp_path / "cache" / "building-killed").mkdir()  # all that a killed compile leaves
    command("check", "case.toml", env=cache)
    assert entry.read_bytes().startswith(b"\x7fELF")


def test_two_runs_cannot_write_one_folder():
    with darcyx.Simulation(make(COLUMN), "out"):
        assert "another run is writing" in command("run", save(COLUMN), "-o", "out", "--overwrite", code=2)
