"""Sweeps of a column, whose flow is 0.2 × conductivity × head."""

import gc
import os
import subprocess
from pathlib import Path

import pandas
import pytest
from mpi4py import MPI

import darcyx
from darcyx.formats.companions import companions
from darcyx.studies.designs import design
from support import COLUMN, DARCYX, MPIRUN, command, make, save

K, HEAD = "material.conductivity", "boundary.xmin.head"


def test_ranges_and_samples():
    assert design({"a": "1:100:3:log", "b": '[1,2],"x,y"'}, None, None, "lhs", 0)[:3] == [
        {"a": 1, "b": [1, 2]},
        {"a": 1, "b": "x,y"},
        {"a": 10, "b": [1, 2]},
    ]
    assert design({"a": "1 m/d:300 cm/d:3"}, None, None, "lhs", 0)[1] == {"a": "2 m/d"}
    for method in ("lhs", "sobol"):  # both put one sample in each eighth
        assert sorted(int(member["a"]) for member in design({"a": "0:8", "b": "1:2:log"}, None, 8, method, 1)) == list(
            range(8)
        )


@pytest.mark.parametrize("team", [1, 2])
def test_a_grid_on_two_ranks_with_a_failed_member(team):
    arguments = [
        "sweep",
        save(COLUMN),
        "--vary",
        f"{K}=1e-5,=1+1,3e-5",
        "--vary",
        f"{HEAD}=1,2",
        "-n",
        2,
        "--ranks-per-run",
        team,
    ]
    command(*arguments, code=1)
    table = pandas.read_csv("case.sweep/sweep.csv")
    assert table["status"].tolist() == ["completed"] * 2 + ["failed"] * 2 + ["completed"] * 2
    assert table["inflow.xmin"].dropna().tolist() == pytest.approx([2e-6, 4e-6, 6e-6, 12e-6])
    assert (table[K][2], table["ranks"][0]) == ("'=1+1", team)
    assert Path("case.sweep/sweep.png").exists()


def test_a_change_in_an_included_file_is_another_sweep():
    Path("rock.inc").write_text("INCLUDE\n'parts.txt' /\n")
    Path("parts.txt").write_text("PORO\n20*1e-4 /\n")
    case = make(COLUMN, {"material.storage": {"file": "rock.inc"}})
    for heads in ([1], [1, 2]):
        assert len(darcyx.sweep(case, {HEAD: heads}, "out")) == len(heads)
    Path("parts.txt").write_text("PORO\n20*2e-4 /\n")
    with pytest.raises(darcyx.CaseError, match="another case, or of other data"):
        darcyx.sweep(case, {HEAD: [1, 2, 3]}, "out")


def test_the_companions_of_meshes_and_maps():
    texts = {
        "a.xdmf": '<DataItem Format="HDF">\n a.h5:/Mesh/x</DataItem>',
        "b.pvd": '<DataSet file="c.pvtu"/>',
        "c.pvtu": '<Piece Source="d.vtu"/>',
        "e.geo": 'Include "f.geo";',
    }
    for name in (*texts, "a.h5", "d.vtu", "f.geo", "g.shp", "g.DBF", "g.csv"):
        Path(name).write_text(texts.get(name, ""))
    found = [file.name for name in ("a.xdmf", "b.pvd", "e.geo", "g.shp") for file in companions(Path(name))]
    assert found == ["a.h5", "c.pvtu", "d.vtu", "f.geo", "g.DBF"]


def test_shards_and_running_again():
    case, ran = make(COLUMN), []
    first = darcyx.sweep(case, {HEAD: [1, 2, 3]}, "out", shard=(1, 2))
    assert [row["status"] for row in first] == ["pending", "completed", "pending"]
    rows = darcyx.sweep(case, {HEAD: [1, 2, 3, 4]}, "out", progress=lambda row: ran.append(row[HEAD]))
    assert ran == [1, 3, 4]
    assert [row["inflow.xmin"] for row in rows] == pytest.approx([2e-6, 4e-6, 6e-6, 8e-6])
    assert "4 completed" in command("sweep", "--collect", "-o", "out")
    with pytest.raises(darcyx.CaseError, match="another case"):
        darcyx.sweep(case.with_values({K: 1}), {HEAD: [1, 2, 3, 4]}, "out")


def test_a_misspelt_key_is_bad_input():
    assert "did you mean" in command("sweep", save(COLUMN), "--vary", "material.conductivty=1,2", code=2)


def test_members_leave_no_communicators_or_objects_behind():
    def census():
        darcyx.sweep(make(COLUMN), {HEAD: range(1, 21)})
        gc.collect()
        comms = [MPI.COMM_SELF.Dup() for _ in range(50)]  # MPICH hands out the lowest free handles
        highest = max(comm.py2f() & 0xFFFFF for comm in comms)
        for comm in comms:
            comm.Free()
        return highest, sum(
            type(item).__module__.startswith(("darcyx.models", "dolfinx.mesh"))
            for item in gc.get_objects()
            if isinstance(type(item).__module__, str)
        )

    census()
    before, after = census(), census()
    assert after[0] <= before[0] + 10 and after[1] <= before[1]


# Python runs this in each process that it starts.
FAULTY = """
import darcyx.simulation, os, signal
step = darcyx.simulation.Simulation._step
def faulty(self):
    if self._case.to_dict()["boundary"]["xmin"]["head"] == 13:
        os.kill(os.getpid(), signal.SIGKILL)
    step(self)
darcyx.simulation.Simulation._step = faulty
"""


@pytest.fixture
def faulty(tmp_path):
    """A head of 13 kills its process."""
    Path("sitecustomize.py").write_text(f"import sys\nif 'darcyx' in ' '.join(sys.orig_argv[1:4]): exec({FAULTY!r})")
    return {"PYTHONPATH": os.pathsep.join([str(tmp_path), os.environ.get("PYTHONPATH", "")])}


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_member_that_kills_its_process_costs_no_other(faulty, ranks):
    command("sweep", save(COLUMN), "--vary", f"{HEAD}=1,13,2,3", env=faulty, ranks=ranks, code=1)
    table = pandas.read_csv("case.sweep/sweep.csv")
    assert table["inflow.xmin"].dropna().tolist() == pytest.approx([2e-6, 4e-6, 6e-6])
    assert "was killed" in table["error"][1]


def test_a_member_that_killed_a_team_comes_last_the_next_time(faulty):
    words = [MPIRUN, "-n", "2", DARCYX, "sweep", save(COLUMN), "--vary", f"{HEAD}=13,1,2", "--ranks-per-run", "2"]
    for _ in range(2):
        assert subprocess.run(words, env=os.environ | faulty, capture_output=True, timeout=200).returncode
    assert pandas.read_csv("case.sweep/sweep.csv")["status"].tolist() == ["running", "completed", "completed"]
