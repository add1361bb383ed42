"""The design of a sweep, which is the list of its members: from grids, ranges, random samples and the
rows of a table.
"""

import csv
import io
import itertools
import math
import re
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from darcyx.case import units
from darcyx.case.case import parse_setting
from darcyx.formats.errors import CaseError, blame, match
from darcyx.formats.text import is_number, read_text, to_float

MAX_MEMBERS = 1_000_000

type Member = dict[str, Any]


@dataclass(frozen=True)
class Range:
    """The values of a key from `low` to `high`, spaced evenly or logarithmically. Without a `count`, it is sampled."""

    low: float
    high: float
    unit: str
    count: int | None
    logarithmic: bool

    def at(self, fraction: float) -> float | str:
        """Return the value at a fraction of the way through the range, as a case would write it."""
        low, high = self.low, self.high
        number = float(f"{low * (high / low) ** fraction if self.logarithmic else low + (high - low) * fraction:.12g}")
        if self.unit:
            return f"{number:.12g} {self.unit}"
        return int(number) if self.count and number.is_integer() and abs(number) < 1e9 else number


def split_number(text: str) -> tuple[float, str] | None:
    """Return the number and the unit, which may be empty, that a text consists of, or None if it is something else."""
    return (to_float(text), "") if is_number(text) else units.split_quantity(text)


def number_in_si(value: Any) -> float | None:
    """Return a number or a quantity with a unit in SI, or None if the value is neither."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        return value
    try:
        quantity = split_number(value) if isinstance(value, str) else None
        return float(units.scale(quantity[1], None).to_si(quantity[0])) if quantity else None
    except CaseError:
        return None


def _number_or_text(text: str) -> Any:
    value = parse_setting(text)
    return to_float(value) if isinstance(value, str) and is_number(value) and math.isfinite(to_float(value)) else value


def _split_list(text: str) -> list[Any]:
    """Return the values in a text, which is split at the commas outside brackets and quotes."""
    items, depth = [""], 0
    for token in re.findall(r"""\"[^"]*"|'[^']*'|.""", text, re.DOTALL):
        depth += (token in "([{") - (token in ")]}")
        if token == "," and depth == 0:
            items.append("")
        else:
            items[-1] += token
    if not all(item.strip() for item in items):
        raise CaseError(f"'{text}' has an empty value")
    return [_number_or_text(item) for item in items]


def _parse_range(text: str) -> Range | None:
    """Return the range that a text such as "1:10:5:log" describes, or None if it is not one."""
    words = [word.strip().strip("\"'") for word in text.split(":")]
    logarithmic = words[-1].lower() == "log"
    words = words[: -1 if logarithmic else None]
    first, second = (split_number(word) for word in [*words, ""][:2]) if len(words) > 1 else (None, None)
    if first is None or second is None:
        return None
    if len(words) > 3 or (words[2:] and not (words[2].isdigit() and 2 <= int(words[2]) <= MAX_MEMBERS)):
        raise CaseError(f"write a range as LOW:HIGH:COUNT or LOW:HIGH:COUNT:log, with a count from 2 to {MAX_MEMBERS}")
    unit = first[1] or second[1]
    high = second[0]
    if first[1] and second[1] not in ("", first[1]):
        high = units.scale(first[1], None).from_si(units.scale(second[1], units.si_unit(first[1])).to_si(high))
    if logarithmic and first[0] * high <= 0:
        raise CaseError("the ends of a log range must have one sign, and not be zero")
    return Range(first[0], high, unit, int(words[2]) if words[2:] else None, logarithmic)


def _sample_members(ranges: dict[str, Range], count: int, method: str, seed: int) -> list[Member]:
    """Return members that are spread over some ranges by Latin hypercube sampling or by a Sobol sequence."""
    from scipy.stats import qmc

    engine = {"lhs": qmc.LatinHypercube, "sobol": qmc.Sobol}[match(method, ("lhs", "sobol"), "method")]
    with warnings.catch_warnings(action="ignore"):  # Sobol's prefers a power of two
        fractions = engine(len(ranges), rng=seed).random(count)
    return [{key: span.at(float(f)) for (key, span), f in zip(ranges.items(), row, strict=True)} for row in fractions]


def read_members(path: Path) -> list[Member]:
    """Return a member for each row of a table.

    Its header names the keys, each with an optional unit, as in `material.conductivity [m/d]`.
    """
    lines = [
        line
        for line in read_text(path).split("\n")
        if re.search(r"""[^\s,;"]""", line) and not line.lstrip().startswith("#")
    ]
    start = next((i for i, line in enumerate(lines) if re.match(r"""\s*"?\s*[A-Za-z_]+\.[\w"]""", line)), None)
    if start is None or start == len(lines) - 1:
        raise CaseError(
            "needs a header row of dotted keys, such as material.conductivity, and rows below it", file=str(path)
        )
    separator = max(",;\t|", key=lines[start].count) if re.search(r"[,;\t|]", lines[start]) else ";"
    try:
        header, *rows = csv.reader(io.StringIO("\n".join(lines[start:])), delimiter=separator, skipinitialspace=True)
    except csv.Error as error:
        raise CaseError(f"cannot read it: {error}", file=str(path)) from None
    while not header[-1].strip():
        header.pop()
    columns = [re.split(r"\s+[(\[]", name.strip(), maxsplit=1) for name in header]
    if len({column[0] for column in columns}) < len(columns):
        raise CaseError("names a key twice", file=str(path))
    members = []
    for number, row in enumerate(rows, 1):
        cells = [cell.strip() for cell in row]
        if len(cells) < len(columns) or not all(cells[: len(columns)]) or any(cells[len(columns) :]):
            raise CaseError(f"row {number} does not have one value for each of the {len(columns)} keys", file=str(path))
        member = {}
        for (key, *unit), cell in zip(columns, cells, strict=False):
            if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}(\s.*)?|[-+]?[\d.]*\.\d+,\d+.*", cell):
                raise CaseError(
                    f"the comma in '{cell}' may mark decimals or thousands; use decimal points", file=str(path)
                )
            cell = re.sub(r"^([-+]?\d+),(\d)", r"\1.\2", cell)
            member[key] = f"{cell} {unit[0][:-1]}" if unit and is_number(cell) else _number_or_text(cell)
        members.append(member)
    return members


def design(
    vary: Mapping[str, str | Iterable[Any]], rows: list[Member] | None, samples: int | None, method: str, seed: int
) -> list[Member]:
    """Return every combination of the rows, the samples and the listed values. The last key varies fastest."""
    factors: list[list[Member]] = [rows] if rows else []
    ranges: dict[str, Range] = {}
    for key, given in vary.items():
        with blame(key):
            span = _parse_range(given) if isinstance(given, str) else None
            if span and span.count is None:
                ranges[key] = span
                continue
            values = _split_list(given) if isinstance(given, str) and not span else given
            if span and span.count:
                values = [span.at(float(fraction)) for fraction in np.linspace(0, 1, span.count)]
            factors.append([{key: value.tolist() if hasattr(value, "tolist") else value} for value in values])
    if bool(ranges) != bool(samples):
        raise CaseError(
            "a range without a count, LOW:HIGH, goes with --samples; a grid takes LOW:HIGH:COUNT",
            next(iter(ranges), "--samples"),
        )
    count = math.prod(map(len, factors)) * (samples or 1)
    if not (factors or ranges) or not 0 < count <= MAX_MEMBERS:
        raise CaseError(f"a sweep needs from 1 to {MAX_MEMBERS} members; give --vary KEY=A,B,C or --rows FILE")
    if twice := set(vary) & set(rows[0] if rows else ()):
        raise CaseError("is varied twice", twice.pop())
    if samples:
        factors.insert(0, _sample_members(ranges, samples, method, seed))
    return [{key: value for part in parts for key, value in part.items()} for parts in itertools.product(*factors)]
