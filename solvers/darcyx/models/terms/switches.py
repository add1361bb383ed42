"""What is open of a model's drains, rivers and overflow springs."""

from collections.abc import Sequence

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.formats.errors import CaseError
from darcyx.models.base import BALANCE, Model
from darcyx.models.terms.confined_rivers import ConfinedTurn


def switch(model: Model, turns: Sequence[ConfinedTurn], wanted: list[np.ndarray], may_open: bool) -> bool:
    """Open the `wanted` crossings of each turn, and the springs that would flow. True if anything has changed."""
    pipes, before = model.pipes, [turn.is_open.x.array[turn.turn.cells] > 0 for turn in turns]
    wanted = [new & (old | may_open) for new, old in zip(wanted, before, strict=True)]
    held = np.zeros(0, dtype=bool)
    if pipes:
        held = pipes.should_be_held() & (pipes.held | may_open)
    has_changed = [(new != old).any() for new, old in zip(wanted, before, strict=True)]
    if not model.domain.any([*has_changed, bool(pipes and (held != pipes.held).any())]):
        return False
    fixing = [model.nodes.held & ~model.nodes_apart, *([held & ~pipes.bodies.nodes_apart] if pipes else []), *wanted]
    stays_anchored = model.floating or model.domain.any(np.concatenate([[model.is_anchored], *fixing]))
    if not (stays_anchored or _wells_give_way(model, turns)):
        return False
    for turn, new in zip(turns, wanted, strict=True):
        turn.is_open.x.array[turn.turn.cells] = new
    if pipes:
        pipes.held[:] = held
    for load in model.unknowns[0].loads:
        load.expire()
    return True


def _wells_give_way(model: Model, turns: Sequence[ConfinedTurn]) -> bool:
    """When all would shut, so that nothing fixed the level: either nothing flows, or more is drawn than there is."""
    given = np.concatenate([[], *model.given_flows()])
    most = sum(turn.turn.most.x.array[turn.turn.cells].sum() for turn in turns)
    drawn, offered = total(model.domain.comm, [-given[given < 0].sum(), given[given > 0].sum() + most])
    if drawn <= offered * (1 + BALANCE):
        return False
    if model.nodes.give_way(among=~model.nodes_apart):
        return True
    unit, thickness = model.problem.physics.unit("rate"), model.domain.thickness
    raise CaseError(
        f"{drawn * thickness:.6g} {unit} are drawn, but at most {offered * thickness:.6g} come in, since drains give"
        " nothing and a river's loss ends at its `bed`. There is no steady state; run in time with storage, or give"
        " the wells a `limit`",
        "boundary",
    )
