"""The environment variables by which MPI launchers and Slurm describe a job. They can be read before MPI is loaded."""

import os

# For each launcher: the variable with the number of processes, and the variable with this process's rank.
_LAUNCHER_VARIABLES = (
    ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    ("PMI_SIZE", "PMI_RANK"),
    ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    ("", "PMIX_RANK"),
    ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
)


def _integer_variable(name: str) -> int | None:
    return int(os.environ[name]) if os.environ.get(name, "").isdigit() else None


def launched_rank() -> int | None:
    """Return the rank that a launcher gave this process, or None if no launcher started it.

    A Slurm batch script has SLURM_PROCID too, although no job step has started it.
    """
    ranks = (
        _integer_variable(rank) for size, rank in _LAUNCHER_VARIABLES if rank != "SLURM_PROCID" or size in os.environ
    )
    return next((rank for rank in ranks if rank is not None), None)


def launched_process_count() -> tuple[int, str]:
    """Return the number of processes that the launcher started, and the variable that says so."""
    return next(
        ((count, size) for size, _ in _LAUNCHER_VARIABLES if (count := _integer_variable(size)) is not None), (1, "")
    )


def is_under_mpirun() -> bool:
    return any(rank in os.environ for _, rank in _LAUNCHER_VARIABLES[:-1])


def environment_without_launcher() -> dict[str, str]:
    """Return the environment for a child process that is to start MPI by itself, as a single rank."""
    prefixes = ("OMPI_", "PMI_", "PMIX_", "PRTE_", "MV2_", "HYDRA_", "MPI_LOCAL", "SLURM_", "DARCYX_LAUNCHED")
    return {name: text for name, text in os.environ.items() if not name.startswith(prefixes)}


def remove_variables(*prefixes: str) -> None:
    """Remove the environment variables that begin with these prefixes."""
    for name in [name for name in os.environ if name.startswith(prefixes)]:
        del os.environ[name]


def leave_interactive_step() -> None:
    """Remove the job step's variables in a shell from `srun --pty bash`, since they describe the shell and not darcyx.

    The tasks of a further srun inherit SLURM_PTY_PORT, but not the terminal. An mpirun sets variables of its own.
    """
    if "SLURM_PTY_PORT" not in os.environ or "MPI_LOCALNRANKS" in os.environ or "OMPI_COMM_WORLD_SIZE" in os.environ:
        return
    try:
        os.close(os.open("/dev/tty", os.O_RDONLY))
    except OSError:
        return
    remove_variables("PMI_", "PMIX_", "SLURM_STEP_NUM_TASKS")
    # MPICH would start its ranks by srun, which waits for ever for the processors that the shell's step holds.
    os.environ.setdefault("HYDRA_LAUNCHER", "fork")
    os.environ.setdefault("HYDRA_RMK", "user")
