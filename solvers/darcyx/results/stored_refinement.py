"""The refined mesh and time steps of a run with an accuracy, as a file in its folder, so that it can be resumed."""

import io
import json
import tomllib
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from mpi4py import MPI

from darcyx.assembly.parallel import together
from darcyx.case.problem import Problem, RefinedMesh
from darcyx.formats.errors import CaseError
from darcyx.results.files import json_ready, replacing
from darcyx.results.identity import changed_keys

_FILE_NAME = "refinement.npz"
_MESH_ARRAYS = ("points", "cells", "rows", "stretch")
_MESH_SETTINGS = ("source", "cell", "is_pattern")


def holds_refinement(folder: Path) -> bool:
    """Return whether a folder holds a run that was refined to an accuracy."""
    return (folder / _FILE_NAME).exists()


def write_refinement(folder: Path, problem: Problem, case_text: str) -> None:
    """Write what refinement has changed in a problem, and the entries that it adds to the summary."""
    mesh, timing = problem.refined, problem.timing
    header = {"case": case_text, "entries": json_ready(problem.accuracy_entries), "halvings": problem.refinements}
    arrays = {"step_ends": timing.landings} if timing and not timing.planned else {}
    if timing and problem.transport:
        header["solute_tolerance"] = timing.solute_tolerance
    if mesh:
        header |= {name: getattr(mesh, name) for name in _MESH_SETTINGS} | {"groups": list(mesh.facet_groups)}
        arrays |= {name: getattr(mesh, name) for name in _MESH_ARRAYS}
        arrays |= {f"group{number}": facets for number, facets in enumerate(mesh.facet_groups.values())}
        arrays |= {} if mesh.levels is None else {"levels": mesh.levels}
    image = io.BytesIO()
    np.savez_compressed(image, allow_pickle=False, header=json.dumps(header), **arrays)
    with replacing(folder / _FILE_NAME, durable=True) as unfinished:
        unfinished.write_bytes(image.getvalue())


def with_stored_refinement(problem: Problem, case: dict[str, Any], folder: Path, comm: MPI.Comm) -> Problem:
    """Return a problem with the refinement that a run folder holds. All ranks must call it.

    If the case has changed since, the mesh and the steps stay, but the error bars do not.
    """
    with together(comm):
        header, step_ends, mesh = _read_refinement(folder / _FILE_NAME) if comm.rank == 0 else ({}, None, None)
    header, step_ends, outline = comm.bcast((header, step_ends, mesh and mesh.without_arrays()))
    entries, timing = header["entries"], problem.timing
    before, now = tomllib.loads(header["case"]), tomllib.loads(tomli_w.dumps(case))
    if timing and "solute_tolerance" in header:
        timing = replace(timing, solute_tolerance=header["solute_tolerance"])
    steps_before, steps_now = (data.get("time", data.get("transport", {}).get("time")) for data in (before, now))
    if changed_keys(before, now) or steps_before != steps_now:
        warning = "the case has changed since its mesh and steps were refined, so their accuracy is no longer known"
        entries = {"refinement": entries["refinement"] | {"status": "outdated"}, "warnings": [warning]}
        if timing and step_ends is not None:
            timing = timing.with_further_landings(step_ends)
    elif timing and step_ends is not None:
        timing = timing.with_step_ends(step_ends)
    return replace(
        problem, refined=mesh or outline, refinements=header["halvings"], timing=timing, accuracy_entries=entries
    )


def _read_refinement(path: Path) -> tuple[dict[str, Any], np.ndarray | None, RefinedMesh | None]:
    """Return the header, the ends of the steps and the mesh in a file."""
    try:
        with np.load(path) as file:
            header, mesh = json.loads(str(file["header"])), None
            if "cell" in header:
                groups = {name: file[f"group{number}"] for number, name in enumerate(header["groups"])}
                stored = {name: file[name] for name in _MESH_ARRAYS} | {name: header[name] for name in _MESH_SETTINGS}
                mesh = RefinedMesh(**stored, facet_groups=groups, levels=file.get("levels"))
            return header, file.get("step_ends"), mesh
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise CaseError(
            f"is damaged ({error}), so the run cannot be resumed; use --overwrite", file=str(path)
        ) from None
