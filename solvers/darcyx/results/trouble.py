"""Finding the place at which a run has stalled."""

import numpy as np

from darcyx.assembly.integrals import values_at_centres
from darcyx.models.discretisations.model import Model
from darcyx.numerics.systems.system import StateVector

# The weights of the changes in lumped nodes, pipes and cells. A well that drags its cell along is the more likely
# cause.
_PLACE_WEIGHTS = (4, 2, 1)


def describe_trouble(model: Model, system: StateVector, state: np.ndarray, other_state: np.ndarray) -> str:
    """Return a sentence that names where two states differ most: in a cell, a well, a pump or a conduit.

    All ranks must call it. The model is left holding `state`.
    """
    with np.errstate(all="ignore"):
        system.write(other_state)
        others = _heads(model)
        system.write(state)
        heads = _heads(model)
        changes = [np.nan_to_num(np.abs(other - own), nan=np.inf) for other, own in zip(others, heads, strict=True)]
    candidates = [
        (
            _PLACE_WEIGHTS[kind] * float(change.max()),
            _place_name(model, kind, int(change.argmax())),
            float(own[change.argmax()]),
        )
        for kind, (change, own) in enumerate(zip(changes, heads, strict=True))
        if change.size
    ]
    _, place, head = max(item for items in model.domain.comm.allgather(candidates) for item in items)
    name = model.problem.physics.potential
    return f"The {name} changes most {place}, where it stands at {head:.6g} {model.problem.physics.fields[name]}."


def _heads(model: Model) -> list[np.ndarray]:
    """Return the head or pressure in the lumped nodes, at the conduits' nodes, and in this rank's porous cells."""
    name, nodes, part = model.problem.physics.potential, model.nodes, model.parts[0]
    return [
        np.array([nodes.fields(index)[name] for index in range(len(nodes))]),
        model.pipes.fields(np.arange(model.pipes.is_fixed.size))[name] if model.pipes else np.empty(0),
        values_at_centres(model.domain, part.fields[name], part.cells),
    ]


def _place_name(model: Model, kind: int, index: int) -> str:
    """Name an entry of one of the arrays that `_heads` returns."""
    if kind == 0:
        node = model.nodes.members[index]
        return f"in {node.key}" + ", whose rate may be more than can flow" * bool(node.rate)
    if kind == 1:
        assert model.pipes is not None
        network = model.pipes.network
        ends = [f", by boundary.{end.name}" for end in model.problem.pipe_ends if end.node == index]
        return f"in {network.key_at(index)} at {network.place(network.points[index])}{''.join(ends[:1])}"
    return f"at {model.domain.frame.place(model.domain.midpoints[model.parts[0].cells[index]])}"
