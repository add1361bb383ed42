"""The three things that are transported: a solute, the age of the water, and the probability of its capture.

The mean age is a solute that grows by one second in each second (Goode 1996). The probability that water leaves by an
outlet is a solute that enters there with the value 1, in the reversed flow (Neupauer and Wilson 2002).
"""

from dataclasses import dataclass, field

from darcyx.case.formulas import number
from darcyx.case.transport import AGE, CONCENTRATION, Transport, capture_field
from darcyx.case.values import Value


@dataclass(frozen=True, eq=False)
class Species:
    """One transported quantity, whose field has this `name`."""

    name: str
    inflows: dict[str, Value] = field(default_factory=dict)  # its value in the water that enters by a budget entry
    fixed: dict[str, Value] = field(default_factory=dict)  # its value on a boundary
    is_solute: bool = False  # whether it sorbs, decays, and stays behind when water evaporates
    growth: float = 0.0  # how much it grows in a second
    runs_backwards: bool = False


def all_species(transport: Transport) -> list[Species]:
    """Return what a case transports, with the solute first."""
    certain = Value("transport.capture", number(1))
    return [
        Species(CONCENTRATION, transport.inflows, transport.fixed, is_solute=True),
        *[Species(AGE, growth=1.0)] * transport.has_age,
        *(Species(capture_field(name), {name: certain}, runs_backwards=True) for name in transport.captures),
    ]
