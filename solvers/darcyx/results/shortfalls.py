"""Warnings about given rates that are not met."""

from darcyx.models.components.nodes import Shortfall
from darcyx.models.discretisations.model import Model


def shortfall_opening(shortfall: Shortfall) -> str:
    """Return the words with which the warning about a shortfall begins, and by which a repeat is recognised."""
    return f"{shortfall.key} cannot {'draw' if shortfall.asked < 0 else 'inject'} its rate"


def describe_shortfall(model: Model, shortfall: Shortfall) -> str:
    """Return the warning for a rate that gives way for the first time."""
    when, then = (
        (f" at t = {model.values.present_time:g} s for the first time", " then") if model.transient else ("", "")
    )
    side = "floor" if shortfall.asked < 0 else "ceiling"
    asked, delivered = (abs(flow) * model.domain.thickness for flow in (shortfall.asked, shortfall.delivered))
    if not shortfall.at_limit:
        cause = "the aquifer runs dry there"
    elif delivered > 1e-9 * asked:
        cause = f"it is throttled at the {side} that its `limit` sets"
    else:
        cause, delivered = f"it is shut by the {side} that its `limit` sets", 0.0
    warning = (
        f"{shortfall_opening(shortfall)}{when}, as {cause}: it gives {delivered:.4g} of {asked:.4g}"
        f" {model.problem.physics.unit('rate')}{then}"
    )
    is_line = not shortfall.at_limit and any(w.key == shortfall.key and not w.radius for w in model.problem.wells)
    return warning + ". Without a `radius`, that depends on the size of its cell" * is_line
