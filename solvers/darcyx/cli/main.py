"""The commands and options of the command line."""

import atexit
import gc
import io
import os
import re
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from darcyx._version import __version__
from darcyx.cli.failures import fail
from darcyx.cli.launch import is_first_rank, relaunch
from darcyx.formats.errors import CaseError
from darcyx.formats.launchers import launched_rank, leave_interactive_step

if TYPE_CHECKING:
    from darcyx.case.case import Case

_START_TIME = time.monotonic()
_MAX_BARE_ACCURACY = 0.2  # a larger number without a percent sign is more likely a percentage than a fraction
_PATH_TYPE = click.Path(path_type=Path)
_CASE_ARGUMENT = click.argument("case", type=_PATH_TYPE)
_SET_OPTION = click.option(
    "--set", "settings", multiple=True, metavar="KEY=VALUE", help="Override a key, such as time.steps=40."
)
_RANKS_OPTION = click.option(
    "-n", "--ranks", type=click.IntRange(min=1), default=1, help="Run in parallel on this many MPI ranks."
)
_OVERWRITE_OPTION = click.option("--overwrite", is_flag=True, help="Replace the results that the folder holds.")
_RANKS_PER_RUN_OPTION = click.option(
    "--ranks-per-run", type=click.IntRange(min=1), default=1, help="The number of ranks that share each run."
)
_WALLTIME_OPTION = click.option(
    "--walltime", metavar="TIME", help='Save a checkpoint and stop within this time: seconds, "2 h", H:MM:SS or D-H.'
)


def _output_option(default: str) -> Callable[[Any], Any]:
    """Return the option -o, whose help names this default folder."""
    return click.option(
        "-o", "--output", type=_PATH_TYPE, metavar="DIR", help=f"Folder for the results; {default} by default."
    )


def _accuracy_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the options --accuracy and --max-cells to a command."""
    limit = click.option("--max-cells", type=click.IntRange(min=1), help="Stop that refinement at this many cells.")
    accuracy = click.option(
        "--accuracy",
        metavar="PERCENT",
        callback=lambda _context, _option, text: text and _read_accuracy(text),
        help="Refine cells and steps until every flow and head is this accurate, such as 1%.",
    )
    return accuracy(limit(command))


def _read_accuracy(text: str) -> float:
    """Return the fraction that a percentage or a fraction stands for."""
    is_percent = text.rstrip().endswith("%")
    try:
        accuracy = float(text.rstrip().removesuffix("%").replace(",", ".")) / (100 if is_percent else 1)
    except ValueError:
        accuracy = 0.0
    if not 0 < accuracy < (1 if is_percent else _MAX_BARE_ACCURACY):
        raise CaseError(
            f"must be a percentage such as 1%, or a small fraction such as 0.01, not '{text}'", "--accuracy"
        )
    return accuracy


def _key_value_pairs(settings: tuple[str, ...], option: str) -> dict[str, str]:
    """Return the texts of KEY=VALUE options, by key."""
    pairs: dict[str, str] = {}
    for setting in settings:
        key, equals, text = setting.partition("=")
        if not equals or (option == "--vary" and key.strip() in pairs):
            raise CaseError(f"'{setting}' {'repeats a key' if equals else 'must be KEY=VALUE'}", option)
        pairs[key.strip()] = text
    return pairs


def _load_case(path: Path, settings: tuple[str, ...], ranks: int = 1, whole: bool = True) -> "Case":
    """Restart under mpirun if ranks are asked for, and load the case.

    With `whole`, its data files are read too, so that mistakes are reported before MPI or DOLFINx is loaded.
    """
    relaunch(ranks)
    from darcyx.case.case import load, parse_setting, problem_of
    from darcyx.cli.setting_up import watched_setup

    case = load(path, {key: parse_setting(text) for key, text in _key_value_pairs(settings, "--set").items()})
    if whole and launched_rank() is None:  # under MPI, rank 0 reads large files for all
        with watched_setup():
            problem_of(case)
    return case


def _deadline(walltime: str | None) -> float:
    """Return the time of the monotonic clock at which a --walltime runs out."""
    from darcyx.case.numbers import NumberReader, Parameters

    if walltime is None:
        return float("inf")
    days, _, clock = walltime.rpartition("-")
    if re.fullmatch(r"\d+-\d+(:\d+){0,2}|\d+(:\d+){1,2}", walltime):
        words = [int(word) for word in clock.split(":")]  # as Slurm reads them: M:S, H:M:S, D-H, D-H:M, D-H:M:S
        words = [*words, 0, 0] if days else [0, *words][-3:]
        return _START_TIME + 86400 * int(days or 0) + 3600 * words[0] + 60 * words[1] + words[2]
    return _START_TIME + (NumberReader(Path(), Parameters({})).positive(walltime, "--walltime", "s") or 0)


@click.group(context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(__version__, prog_name="darcyx")
def cli() -> None:
    """Flow in porous media beyond Darcy's law. Start with `darcyx new`.

    Exit codes: 0 done, 1 a solve or a verification failed, 2 bad input, 75 stopped and resumable.
    """


@cli.command()
@_CASE_ARGUMENT
@_output_option("CASE.out")
@_SET_OPTION
@_RANKS_OPTION
@click.option("--resume", is_flag=True, help="Continue from the last checkpoint, or start if there is none.")
@_OVERWRITE_OPTION
@_WALLTIME_OPTION
@click.option("--estimate", is_flag=True, help="Solve again more finely, and give each flow and probe an error bar.")
@_accuracy_options
def run(
    case: Path,
    output: Path | None,
    settings: tuple[str, ...],
    ranks: int,
    resume: bool,
    overwrite: bool,
    walltime: str | None,
    **refinement: Any,
) -> int:
    """Solve a case."""
    loaded = _load_case(case, settings, ranks)
    from darcyx.cli.running import run_case

    return run_case(loaded, output or Path(f"{case.stem}.out"), resume, overwrite, _deadline(walltime), **refinement)


@cli.command()
@_CASE_ARGUMENT
@_SET_OPTION
def check(case: Path, settings: tuple[str, ...]) -> None:
    """Show how a case and its files were understood, without solving it."""
    loaded = _load_case(case, settings)
    from darcyx.cli.checking import check_case

    check_case(loaded)


@cli.command()
@_CASE_ARGUMENT
@_output_option("none")
@_SET_OPTION
@_RANKS_OPTION
def converge(case: Path, output: Path | None, settings: tuple[str, ...], ranks: int) -> None:
    """Show the errors and their orders on finer cells and steps."""
    loaded = _load_case(case, settings, ranks)
    from darcyx.cli.orders import converge_case

    converge_case(loaded, output)


@cli.command()
@click.option("--full", is_flag=True, help="Add the papers' finest meshes, which takes eight times as long.")
@click.option(
    "--only", metavar="TEXT", default="", help="Select the tables whose name contains this text, such as cao."
)
@_output_option("verification")
@_RANKS_OPTION
def verify(full: bool, only: str, output: Path | None, ranks: int) -> int:
    """Compute every table of the four papers, and compare it with the published values."""
    relaunch(ranks)
    from darcyx.cli.orders import verify_tables

    return verify_tables(full, only, output or Path("verification"))


@cli.command()
@click.argument("case", type=_PATH_TYPE, required=False)
@click.option(
    "--vary",
    multiple=True,
    metavar="KEY=VALUES",
    help="The values of a key: A,B,C or LOW:HIGH:COUNT[:log]. With --samples, write LOW:HIGH[:log].",
)
@click.option(
    "--rows", type=_PATH_TYPE, metavar="CSV", help="A table with a member in each row, and keys as its header."
)
@click.option("--samples", type=click.IntRange(min=1), help="Draw this many members from the ranges.")
@click.option(
    "--method",
    type=click.Choice(["lhs", "sobol"]),
    default="lhs",
    help="How to sample: Latin hypercube (default) or Sobol.",
)
@click.option("--seed", type=click.IntRange(min=0), default=0, help="The seed of the random samples.")
@click.option("--shard", metavar="I/N", default="0/1", help="Run every Nth member; I counts from 0 or from 1.")
@click.option("--collect", is_flag=True, help="Run nothing; write sweep.csv from what the folder holds.")
@click.option("--plot", multiple=True, metavar="COLUMN", help="An output to draw, such as inflow.xmin.")
@_output_option("CASE.sweep")
@_SET_OPTION
@_RANKS_OPTION
@_RANKS_PER_RUN_OPTION
@_OVERWRITE_OPTION
@_WALLTIME_OPTION
@_accuracy_options
def sweep(
    case: Path | None, vary: tuple[str, ...], shard: str, collect: bool, output: Path | None,
    settings: tuple[str, ...], ranks: int, walltime: str | None, **options: Any,
) -> int:  # fmt: skip
    """Run many variants of a case; DIR/sweep.csv has a row for each."""
    from darcyx.cli.studying import collect_sweep, sweep_case

    if case is None and not (collect and output):
        raise click.UsageError("Missing argument 'CASE'.")
    output = output or Path(f"{case and case.stem}.sweep")
    if collect or case is None:
        return collect_sweep(case if case and case.is_dir() else output)
    index, _, count = shard.partition("/")
    if not (index.isdigit() and count.isdigit()):
        raise CaseError(f"must be I/N, such as 3/10, not '{shard}'", "--shard")
    varied = _key_value_pairs(vary, "--vary")
    return sweep_case(
        _load_case(case, settings, ranks, whole=False),
        varied,
        output,
        (int(index), int(count)),
        _deadline(walltime),
        options,
    )


@cli.command()
@_CASE_ARGUMENT
@_output_option("CASE.fit")
@_SET_OPTION
@_RANKS_OPTION
@_RANKS_PER_RUN_OPTION
@_OVERWRITE_OPTION
@click.option("--estimate", is_flag=True, help="Also give how far finer cells and steps would move each estimate.")
@_accuracy_options
def fit(case: Path, output: Path | None, settings: tuple[str, ...], ranks: int, **options: Any) -> None:
    """Calibrate a case: estimate the keys that [fit] lists from the observations."""
    loaded = _load_case(case, settings, ranks)
    from darcyx.cli.studying import fit_case

    fit_case(loaded, output or Path(f"{case.stem}.fit"), options)


@cli.command()
@click.argument("folder", type=_PATH_TYPE, metavar="DIR")
def report(folder: Path) -> None:
    """Write DIR/report.html for a run, a sweep or a fit."""
    from darcyx.report.pages import report

    if is_first_rank():
        print(report(folder))


@cli.command()
@click.argument("example", required=False)
@click.argument("folder", type=_PATH_TYPE, default=".", metavar="[DIR]")
def new(example: str | None, folder: Path) -> None:
    """List the examples, or copy one into a folder."""
    from darcyx.case.shipped import copy_example, examples

    if example is None:
        for name, title in examples().items():
            print(f"  {name:18}  {title}")
        print("Copy one out with: darcyx new EXAMPLE [DIR]")
        return
    files = copy_example(example, folder)
    print(f"Wrote {', '.join(map(str, files))}\nRun it with: darcyx run {files[0]}")


@cli.command()
def doctor() -> int:
    """Check the installation: versions, MPI, the compiler and the solvers."""
    from darcyx.cli.doctor import examine_installation

    return examine_installation()


def main() -> None:
    """Run the command line, and exit with the command's code."""
    # Before NumPy loads: ranks, not threads, share the cores.
    os.environ.setdefault("OMP_NUM_THREADS", "1")
    # Searching the libraries' objects for garbage, as they load and again at the exit, takes a fifth of a small run.
    gc.set_threshold(300_000, 10, 100)
    atexit.register(gc.freeze)
    leave_interactive_step()
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # it would search every installed package
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name that the locale cannot write must not end a run
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        code = cli.main(prog_name="darcyx", standalone_mode=False)
    except click.ClickException as error:
        if is_first_rank():
            error.show()
        code = error.exit_code
    except click.Abort:
        fail(KeyboardInterrupt())
    except Exception as error:
        fail(error)
    sys.exit(code or 0)
