"""Warnings about given rates that are not met."""

from darcyx.models.base import Model
from darcyx.models.terms.nodes import Shortfall


def describe_shortfall(model: Model, shortfall: Shortfall) -> str:
    """Return the warning for a rate that gives way for the first time. It begins with the key and "cannot"."""
    when, then = (f" at t = {model.values.now:g} s for the first time", " then") if model.transient else ("", "")
    verb, side = ("draw", "floor") if shortfall.asked < 0 else ("inject", "ceiling")
    asked, delivered = (abs(flow) * model.domain.thickness for flow in (shortfall.asked, shortfall.delivered))
    if not shortfall.at_limit:
        cause = "the aquifer runs dry there"
    elif delivered > 1e-9 * asked:
        cause = f"it is throttled at the {side} that its `limit` sets"
    else:
        cause, delivered = f"it is shut by the {side} that its `limit` sets", 0.0
    warning = (
        f"{shortfall.key} cannot {verb} its rate{when}, as {cause}: it gives {delivered:.4g} of {asked:.4g}"
        f" {model.problem.physics.unit('rate')}{then}"
    )
    is_line = not shortfall.at_limit and any(w.key == shortfall.key and not w.radius for w in model.problem.wells)
    return warning + ". Without a `radius`, that depends on the size of its cell" * is_line
