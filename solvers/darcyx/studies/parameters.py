"""The keys that a fit estimates, and the variables that the optimiser sees in their place."""

import math
from dataclasses import dataclass
from typing import Any

from darcyx.case import units
from darcyx.case.case import Case, document_of, lookup, problem_of
from darcyx.case.nesting import flattened
from darcyx.case.numbers import read_scalar
from darcyx.case.physics import FINITE, NOT_NEGATIVE, Bounds
from darcyx.case.transport import MEDIUM
from darcyx.formats.errors import CaseError, blame, match
from darcyx.studies.designs import split_number

_LARGEST_EXPONENT = 0.95
_POSITIVE_KEYS = ("conductance", "resistance", "radius", "casing_radius", "volume", "quadratic_loss")


@dataclass(frozen=True)
class Parameter:
    """A fitted key. Its variable is 0 at the start, and a unit of it multiplies the value by e, or else
    adds `scale`.
    """

    key: str
    start: float  # in SI units, as the bounds are
    unit: str  # the unit in which the case writes the key
    written_in: units.Scale
    scale: float | None
    low: float
    high: float

    def value(self, x: float) -> float:
        """Return the key's value in SI for the optimiser's variable x."""
        return self.start * math.exp(x) if self.scale is None else self.start + self.scale * x

    def slope(self, x: float) -> float:
        """Return the derivative of the value by the optimiser's variable."""
        return self.value(x) if self.scale is None else self.scale

    def position(self, value: float) -> float:
        """Return the optimiser's variable for a value in SI."""
        if self.scale is None:
            return math.log(value / self.start) if value > 0 else -math.inf
        return (value - self.start) / self.scale

    def written(self, x: float, digits: int = 15) -> float | str:
        """Return the value for the variable x as the case would write it, in its own unit."""
        number = float(f"{self.written_in.from_si(self.value(x)):.{digits}g}")
        return f"{number!r} {self.unit}" if self.unit else number


def _number_in_si(raw: Any, case: Case, unit: str | None = None) -> float:
    node = read_scalar(raw, unit, problem_of(case).parameters)
    if node.variables:
        raise CaseError("must be one number to be fitted; fit a name from [parameters] that the formula uses")
    return node.number


def read_parameters(case: Case) -> list[Parameter]:
    """Return the parameters that a case's [fit] section lists, with their starting values and bounds."""
    section = document_of(case).fit
    if section is None:
        raise CaseError('is missing; list the keys to estimate, as in parameters = ["material.conductivity"]', "fit")
    if len(set(section.parameters)) < len(section.parameters):
        raise CaseError("names a key twice", "fit.parameters")
    bounds = {
        match(key, section.parameters, "fitted key", "fit.bounds"): pair
        for key, pair in flattened(section.bounds).items()  # TOML makes tables of the dots in unquoted keys
    }
    return [_read_parameter(case, key, bounds.get(key)) for key in section.parameters]


def _si_unit(case: Case, key: str) -> str | None:
    """Return the SI unit in which a key was read, or None for a name in [parameters] or a key in another spelling."""
    known = {name.lower(): unit for name, unit in problem_of(case).key_units.items()}
    return known.get(key.lower())


def _read_parameter(case: Case, key: str, given: Any) -> Parameter:
    words = key.lower().split(".")
    expected = _si_unit(case, key)
    with blame(key):
        raw = lookup(case.to_dict(), key)
        start = _number_in_si(raw, case, expected)
        parameters = problem_of(case).parameters
        quantity = split_number(raw) if isinstance(raw, str) and parameters.has_unit(raw) else None
        unit = quantity[1] if quantity else ""
        written_in = parameters.scale(unit, expected)
        expected = expected or (units.si_unit(unit) if unit else None)
        if not unit and words[-2:-1] == ["values"]:  # an entry of a series, in the series' unit
            written_in = parameters.scale(lookup(case.to_dict(), key.rsplit(".", 2)[0]).get("unit", ""), None)
            start = written_in.to_si(start)
    rules = {"material": problem_of(case).physics.materials, "transport": MEDIUM}.get(words[0], {})
    natural: Bounds = next((rules[word].bounds for word in words[1:] if word in rules), FINITE)
    natural = NOT_NEGATIVE if words[-1] == "quadratic_loss" else natural
    low, high = natural.lowest, _LARGEST_EXPONENT if "exponent" in words else natural.highest
    if given is not None:
        with blame(f"fit.bounds.{key}"):
            if not isinstance(given, list) or len(given) != 2:
                raise CaseError("must be [lowest, highest]")
            low, high = (
                end if isinstance(end, float) and math.isinf(end) else _number_in_si(end, case, expected)
                for end in given
            )
    if not (low <= start <= high and low < high):
        raise CaseError(f"starts at {start:g}, outside its bounds {low:g} to {high:g} (SI)", key)
    signed = words[0] in ("boundary", "well", "source", "initial", "probe") and words[-1] not in _POSITIVE_KEYS
    signed = signed or words[-1] in ("bottom", "top")
    logarithmic = start > 0 and not signed and "exponent" not in words and (given is None or low >= 0)
    scale = 0.3 if "exponent" in words else abs(start) or (high - low if math.isfinite(high - low) else 1.0)
    scale = max(scale, 1.0) if words[-1] == "skin" else scale
    return Parameter(key, start, unit, written_in, None if logarithmic else scale, low, high)
