import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

import darcyx.assembly  # noqa: F401 (loads MPI in the right order)
import support  # noqa: F401 (sets the garbage collector's thresholds)

# Tests start more ranks than a small machine has cores, two tests at a time, and in containers as root.
os.environ |= dict.fromkeys(("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM"), "1")
os.environ.update(PRTE_MCA_rmaps_default_mapping_policy=":oversubscribe", PRTE_MCA_hwloc_default_binding_policy="none")
os.environ.update(OMPI_MCA_mpi_yield_when_idle="1")
os.environ.update(MPIR_CVAR_CH4_PROGRESS_THROTTLE="1", MPIR_CVAR_CH4_PROGRESS_THROTTLE_NO_PROGRESS_COUNT="50")

# Most tests spend longer compiling than solving. tests/assembly also runs the kernels as users get them.
os.environ.setdefault("DARCYX_CFLAGS", "-Og -nostdlib")  # Python has loaded the C library already

QUICK_FOLDERS = ("unit", "case", "formats")

settings.register_profile("seeded", derandomize=True, max_examples=60, deadline=None, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption("--long", action="store_true", help="also run the studies that tests/long.txt lists")
    parser.addoption("--quick", action="store_true", help=f"run only the folders {', '.join(QUICK_FOLDERS)}")


def pytest_configure(config):
    if config.getoption("quick"):
        config.args[:] = [str(Path(__file__).with_name(folder)) for folder in QUICK_FOLDERS]


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(config, items):
    """A long test also runs when it is asked for by its name."""
    lines = Path(__file__).with_name("long.txt").read_text().splitlines()
    beginnings = tuple(f"tests/{line}" for line in lines if line and not line.startswith("#"))
    long = [item for item in items if item.nodeid.startswith(beginnings)]
    for item in long:
        item.add_marker("long")
    if config.args_source == config.ArgsSource.TESTPATHS and not config.getoption("quick"):
        stale = [name for name in beginnings if not any(item.nodeid.startswith(name) for item in long)]
        assert not stale, f"tests/long.txt names no test with {stale}"
    if not (config.getoption("long") or any("::" in argument for argument in config.args)):
        config.hook.pytest_deselected(items=long)
        items[:] = [item for item in items if item not in long]


@pytest.fixture(autouse=True, scope="module")
def frozen_libraries():
    """Spare Python's collector the objects of all libraries loaded so far, which it would search after
    every few runs.
    """
    gc.collect()
    gc.freeze()


@pytest.fixture
def public():
    if not (folder := os.environ.get("DARCYX_PUBLIC_DATA")):
        pytest.skip("DARCYX_PUBLIC_DATA does not name the folder of public data")
    return Path(folder)


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
