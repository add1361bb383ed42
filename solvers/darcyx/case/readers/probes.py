"""Reading the [[probe]] sections, which place observation points in the porous medium, in wells and in pipes."""

from darcyx.case import schema
from darcyx.case.problem import Probe, Well
from darcyx.case.readers.conditions import ConditionReader
from darcyx.case.readers.pipes import PipeReader
from darcyx.formats.errors import CaseError, match


def read_probe(
    conditions: ConditionReader, index: int, section: schema.Probe, wells: list[Well], pipes: PipeReader | None
) -> Probe:
    """Return the probe that one section describes. Its index gives it a name if it has none."""
    name = section.name or f"probe{index + 1}"
    key = f"probe.{name}"
    conditions.observed(section.observed, name, f"{key}.observed", conditions.physics.potential)
    if (section.at is None) == (section.well is None):
        raise CaseError("needs one of `at` and `well`", key)
    at = conditions.point(section.at, f"{key}.at") or ()
    if section.pipe is not None:
        names = [pipe.name for pipe in pipes.network.pipes] if pipes else []
        pipe = names.index(match(section.pipe, names, "pipe", f"{key}.pipe"))
        assert pipes is not None
        return Probe(name, key, at, in_pipe=(pipes.node_at(at, key, pipe), pipe))
    if section.well is None:
        return Probe(name, key, at)
    radii = {well.name: well.radius for well in wells}
    well = match(section.well, radii, "well", f"{key}.well")
    if radii[well] is None:
        raise CaseError(f"is missing; {key} reads the level in its wellbore", f"well.{well}.radius")
    return Probe(name, key, (), well)
