"""Opening and shutting a model's drains, rivers and overflow springs between two solves."""

from collections.abc import Callable

import numpy as np

from darcyx.assembly.parallel import total
from darcyx.formats.errors import CaseError
from darcyx.models.discretisations.floating import BALANCE_TOLERANCE
from darcyx.models.discretisations.model import Model


def update_switches(model: Model, excess_loss: Callable[[str], np.ndarray], may_open: bool) -> bool:
    """Set each switch to the state that the last solution asks for, and return whether any has changed.

    The switches stay as they are if shutting them would leave nothing to fix the level while nothing needs to flow.
    """
    switches, domain = model.contribution.switches, model.domain
    before = [switch.is_open > 0 for switch in switches]
    wanted = [switch.wanted_open(excess_loss) & (old | may_open) for switch, old in zip(switches, before, strict=True)]
    if not domain.any([(new != old).any() for new, old in zip(wanted, before, strict=True)]):
        return False
    fixing = [model.is_always_anchored, (model.nodes.is_fixed & ~model.sealed_nodes).any()]
    fixing += [switch.fixes_level(new) for switch, new in zip(switches, wanted, strict=True)]
    if not (model.floating or domain.any(fixing) or _throttle_wells(model)):
        return False
    for switch, new in zip(switches, wanted, strict=True):
        switch.is_open[:] = new
    for load in model.unknowns[0].loads:
        load.expire()
    return True


def _throttle_wells(model: Model) -> bool:
    """Throttle the wells if they draw more than can flow in once all switches are shut, and return whether they do."""
    given = np.concatenate([[], *model.given_flows()])
    from_switches = sum(switch.inflow_when_shut() for switch in model.contribution.switches)
    drawn, offered = total(model.domain.comm, [-given[given < 0].sum(), given[given > 0].sum() + from_switches])
    if drawn <= offered * (1 + BALANCE_TOLERANCE):
        return False
    if model.nodes.throttle(among=~model.sealed_nodes):
        return True
    unit, thickness = model.problem.physics.unit("rate"), model.domain.thickness
    raise CaseError(
        f"{drawn * thickness:.6g} {unit} are drawn, but at most {offered * thickness:.6g} come in, since drains give"
        " nothing and a river's loss ends at its `bed`. There is no steady state; run in time with storage, or give"
        " the wells a `limit`",
        "boundary",
    )
