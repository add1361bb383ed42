import os
from pathlib import Path

import pytest
from hypothesis import settings

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)

# Tests start more ranks than a small machine has cores, two tests at a time, and in containers as root.
os.environ |= dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1")
os.environ.update(PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe", PRTE_MCA_hwloc_default_binding_policy="none")
os.environ.update(OMPI_MCA_mpi_yield_when_idle="1")

# Most tests spend longer compiling than solving. tests/assembly also runs the kernels as users get them.
os.environ.setdefault("DARCYX_CFLAGS", "-O1")

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def public():
    if not (folder := os.environ.get("DARCYX_PUBLIC_DATA")):
        pytest.skip("DARCYX_PUBLIC_DATA does not name the folder of public data")
    return Path(folder)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
