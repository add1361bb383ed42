"""What must be the same in two cases for one to resume from the other's checkpoint."""

import dataclasses
import hashlib
from typing import Any

import numpy as np

from darcyx.case.formulas import Node
from darcyx.case.problem import Problem
from darcyx.domain.domain import Domain
from darcyx.models.discretisations.model import Model

# These sections can change without changing the problem.
_FREELY_CHANGED_SECTIONS = ("format", "title", "output", "solver", "fit", "convergence", "time", "transport.time")
_PIPE_PROPERTIES = ("diameter", "roughness", "wall_conductance", "tortuosity")
_PIPE_REVISION_MARK = "pipes keep parallel links"  # a mark that the checkpoints of 13ee3ba and before lack
_OPEN_WALL_CONDUCTANCE = 1e30  # stands for the infinite conductance of an open wall


def _canonical_text(item: Any) -> Any:
    """Return a value as nested text, with numbers to twelve digits so that other units give the same.

    Checkpoints hold a hash of this text, so it must never change.
    """
    if isinstance(item, Node):
        return [item.op, f"{item.number:.11e}", *map(_canonical_text, item.args)]
    if isinstance(item, np.ndarray):
        return hashlib.sha256(np.nan_to_num(item).astype(np.float32).tobytes()).hexdigest()
    if isinstance(item, list | tuple):
        return [_canonical_text(inner) for inner in item]
    if dataclasses.is_dataclass(item):
        return [_canonical_text(getattr(item, name, None)) for name in ("content", "values", "times", "counts", "name")]
    return item if isinstance(item, str | int | None) else "function"


def _cell_hash(domain: Domain, rows: np.ndarray) -> str:
    """Return a hash of a row of integers for each owned cell, which does not depend on the partition."""
    mixed = domain.cell_ids[domain.cells].astype(np.uint64) + np.uint64(1)
    for column in rows.T:
        mixed = (mixed ^ column.astype(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(29)
    return f"{sum(domain.comm.allgather(int(mixed.sum()))) % 2**64:x}"


def mesh_identity(domain: Domain) -> str:
    """Return a text that is the same for two meshes if they have the same cells, on any number of ranks."""
    extent = (domain.frame.upper - domain.frame.lower).max()
    nodes = np.floor(domain.mesh.geometry.x / extent * 1e8 + 0.37).astype(np.int64) @ [1, 2**21 + 1, 2**35 + 3]
    return f"{_cell_hash(domain, nodes[domain.cell_nodes[domain.cells]])} {extent:.8e} {domain.thickness:.8e}"


def identity(model: Model, problem: Problem, columns: list[str]) -> dict[str, str]:
    """Return the parts of a model that a resumed run must share with its checkpoint, each as a text or a hash."""
    domain, transport = model.domain, problem.transport
    regions = np.array([np.ones(domain.local_count), *domain.regions.values()]).T[domain.cells]
    materials = sorted((name, _canonical_text(pieces)) for name, pieces in problem.materials.items())
    pipes = model.pipes and model.pipes.network
    extras = {
        "thickness": problem.varying_thickness,
        "pipes": pipes
        and [
            pipes.points,
            pipes.links,
            *(pipes.values(name).clip(max=_OPEN_WALL_CONDUCTANCE) for name in _PIPE_PROPERTIES),
        ],
        "gas": problem.gas and problem.gas.stiffness and f"{problem.gas.stiffness:.11e}",
        "transport": transport
        and [
            [pieces for name, pieces in transport.medium.items() if name != "initial"],
            [repr(transport.pipe_dispersivities), *transport.fields, transport.degree, int(transport.has_steady_flow)],
        ],
    }
    materials += [(name, _canonical_text(item)) for name, item in extras.items() if item]
    interface = problem.interface and _canonical_text(
        [problem.interface.conduit, problem.interface.law, problem.interface.slip]
    )
    return {
        _PIPE_REVISION_MARK: "",
        "model": f"{problem.model} in {problem.physics.form}",
        "mesh": mesh_identity(domain),
        "regions": _cell_hash(domain, regions),
        "discretization": f"{problem.degree} {problem.stabilization} {problem.penalty}",
        "material": hashlib.sha256(repr([materials, interface]).encode()).hexdigest()[:16],
        "time.start": str(problem.origin or f"{problem.timing.start:.11e}") if problem.timing else "steady",
        "the set of boundaries, wells, sources or probes": repr(columns),
    }


def may_have_other_pipes(model: Model, stored: dict[str, str], changed: list[str]) -> bool:
    """Return whether a checkpoint's hash of the materials may differ only since its release made another network."""
    of_materials = ("material", "pipe", "parameters", "mesh.thickness")
    return (
        bool(model.pipes)
        and _PIPE_REVISION_MARK not in stored
        and not any(key.startswith(of_materials) for key in changed)
    )


def changed_keys(before: Any, after: Any, path: str = "") -> list[str]:
    """Return the dotted keys that differ between two cases and can change the answer."""
    if before == after or path in _FREELY_CHANGED_SECTIONS or path.endswith(".file"):
        return []
    if isinstance(before, list) and isinstance(after, list) and all(isinstance(item, dict) for item in before + after):
        before, after = ({item.get("name", i): item for i, item in enumerate(side)} for side in (before, after))
    if isinstance(before, dict) and isinstance(after, dict):
        return [
            key
            for name in before | after
            for key in changed_keys(before.get(name), after.get(name), f"{path}.{name}".lstrip("."))
        ]
    return [path]
