"""An axis or a colour bar: its limits, its ticks, and where a value lies on it."""

import math
import re
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

_TIME_UNITS = (("yr", 365.25 * 86400), ("d", 86400), ("h", 3600), ("min", 60))


@dataclass(frozen=True)
class Axis:
    label: str
    low: float
    high: float
    log: bool = False
    names: dict[float, str] = field(default_factory=dict)  # the only ticks, if there are any

    @classmethod
    def around(cls, label: str, values: Any, log: bool = False, margin: float = 0.05) -> Self:
        """Of the values that such an axis can show."""
        with np.errstate(all="ignore"):
            shown = np.log10(values, dtype=float) if log else np.asarray(values, dtype=float)
        shown = shown[np.isfinite(shown)]
        low, high = (float(shown.min()), float(shown.max())) if shown.size else (0.0, 0.0)
        spare, size = margin * (high - low), max(abs(low), abs(high), log)
        if high - low <= 1e-12 * size or size < 1e-290:
            spare = 0.05 * (size if size > 1e-290 else 1)
        low, high = low - spare, high + spare
        return cls(label, 10 ** max(low, -307), 10 ** min(high, 308), log) if log else cls(label, low, high)

    def fraction(self, values: Any) -> np.ndarray:
        """0 at the low end and 1 at the high one; not finite for what the axis cannot show."""
        scaled = np.log if self.log else np.asarray
        with np.errstate(all="ignore"):
            return np.asarray((scaled(values) - scaled(self.low)) / (scaled(self.high) - scaled(self.low)))

    def ticks(self, most: int) -> dict[float, str]:
        """Round values with their texts."""
        if self.names:
            return dict(list(self.names.items())[:: math.ceil(len(self.names) / most)])
        if self.log and self.high > 8 * self.low:
            powers = range(math.floor(math.log10(self.low)), math.ceil(math.log10(self.high)) + 1)
            choices = [[(factor, power) for power in powers for factor in factors] for factors in ((1, 2, 5), (1, 3))]
            choices += [[(1, power) for power in powers if power % n == 0] for n in (1, 2, 3, 5, 10, 20, 50, 100, 500)]
        else:
            power = math.floor(math.log10((self.high - self.low) / max(most, 2)))
            choices = [
                [(n * factor, power) for n in range(math.floor(self.low / step), math.ceil(self.high / step) + 1)]
                for factor in (1, 2, 5, 10, 20)
                for step in [factor * 10.0**power]
            ]
        rounded = (np.array([float(f"{factor}e{power}") for factor, power in choice]) for choice in choices)
        inside = [values[np.abs(self.fraction(values) - 0.5) <= 0.5 + 1e-9] for values in rounded]
        values = min(inside, key=lambda values: (len(values) < 2, max(len(values), most)))
        sizes = np.abs(values[values != 0])
        plain = sizes.size == 0 or (sizes.min() >= 1e-4 and sizes.max() < 1e7)
        return {value: _text(value, plain) for value in values.tolist()}


def _text(value: float, plain: bool) -> str:
    text = np.format_float_positional(value, trim="-")
    if value and not plain:
        text = re.sub(r"e\+", "e", np.format_float_scientific(value, trim="-", exp_digits=1))
    return text.replace("-", "−")


def time_unit(seconds: float) -> tuple[str, float]:
    return next(((name, size) for name, size in _TIME_UNITS if seconds >= 3 * size), ("s", 1))


def time_axis(times: np.ndarray) -> tuple[Axis, float]:
    """In logarithms if the times grow geometrically from zero; with the seconds in its unit."""
    name, size = time_unit(np.abs(times).max(initial=0))
    later = np.unique(times[times > 0])
    geometric = later.size > 5 and later[-1] > 300 * later[0] and later[later.size // 2] < 0.1 * later[-1]
    return Axis.around(f"time [{name}]", times / size, bool(geometric), margin=0.03), size
