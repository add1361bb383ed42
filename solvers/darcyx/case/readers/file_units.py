"""The choice of the unit of a file's numbers, from what the case says and what the file itself says."""

import math
import re

from darcyx.case import units
from darcyx.case.units import Scale, StandardDensity
from darcyx.formats.account import Account
from darcyx.formats.errors import CaseError
from darcyx.formats.tables.headings import UnitHints

_LEVEL_UNIT_PATTERN = re.compile(  # a length with its datum, or with the water that it is a column of
    r"(?i)(mm|cm|m|ft|feet|met(?:er|re)s?)"
    r"(?:\s*(?P<water>h2o|ws|wc)|[\s+]*(?:a\.?m?\.?s\.?l\.?|aod|ahd|nap|nh?n|bg[sl]|btoc)|[\s,]+\+?[^\W\d]{2}.*|\s+ü.*)"
)
_POWER_OF_TEN = re.compile(r"[x×*]?\s*(?:1(?:\.0*)?[eE]|10\^)([-+]?\d\d?)\s*(.*)|[x×*]\s*1(0+)\s*(.*)")
_METRE_OF_WATER = 9806.65  # the pressure of one metre of water, in Pa


def _parse_unit(text: str, expected: str | None, gas: StandardDensity | None = None) -> Scale | None:
    """Return the unit that a text names, or None unless it is a unit of the expected dimension."""
    text = re.sub(r"\s+per\s+", "/", text.strip())
    try:
        return units.scale(text, expected, gas) if text else None
    except CaseError:
        pass
    if (power := _POWER_OF_TEN.fullmatch(text)) and (rest := _parse_unit(power[2] or power[4] or "", expected, gas)):
        return Scale(rest.size * 10.0 ** (int(power[1]) if power[1] else len(power[3])), rest.zero)
    if (level := _LEVEL_UNIT_PATTERN.fullmatch(text)) and level["water"] and expected == "Pa":
        return Scale(_METRE_OF_WATER * units.factor(level[1], "m"))
    return level and _parse_unit(level[1], expected)


def _first_unit(texts: list[str], expected: str, gas: StandardDensity | None) -> tuple[str, Scale] | None:
    """Return the first of these texts that is a unit of the expected dimension, with its conversion to SI."""
    return next(((text, scale) for text in texts if (scale := _parse_unit(text, expected, gas))), None)


def settle_unit(
    given: str | None,
    key: str,
    expected: str | None,
    hints: UnitHints,
    scaled: bool,
    account: Account,
    gas: StandardDensity | None = None,
    usual: Scale | None = None,
) -> Scale:
    """Return the unit of a file's numbers, and note in the account how it was chosen.

    Args:
        given: The unit that the case gives, if any.
        key: The key in which the case gives it, for messages.
        expected: The SI unit of the quantity, or None if any will do.
        hints: What the file says about its unit.
        scaled: Whether the case also gives a `scale`, which may convert the numbers.
        account: Receives the facts, notes and warnings.
        gas: Gives the density of a standard volume, if the fluid is a gas.
        usual: The unit to assume if nothing names one; SI by default.
    """
    scale = None if given is None else units.scale(given, expected, gas)
    if expected is None:
        return scale or Scale()
    own = _first_unit(hints.stated, expected, gas) or _first_unit(hints.implied, expected, gas)
    if own and scale and not math.isclose(scale.size, own[1].size, rel_tol=1e-5):
        raise CaseError(
            f"{hints.source} is in {own[0]}, but `{key}` says {given}; leave `{key}` out, or mend the one that is wrong"
        )
    if own and scale and own[1].zero and not scale.zero:
        account.warnings.append(f"{hints.source} is in {own[0]}, but is taken in {given}, with no atmosphere added")
    if own:
        account.facts.append(f"{hints.source}: in {own[0]}, by its own word")
        return scale or own[1]
    for text in hints.stated:
        _check_other_unit(text, given, key, expected, hints.source, scaled, account)
    aside = _first_unit([text for text in hints.mentioned if len(text) > 1], expected, gas)
    if aside and given is None and not scaled and not math.isclose(aside[1].size, 1):
        account.warnings.append(
            f"a line above {hints.source} mentions {aside[0]}, but the numbers are taken in {expected or 'SI'};"
            f" give `{key}`"
        )
    if usual and usual != Scale() and given is None:
        account.facts.append(f"{hints.source}: in units of {usual.size:g} {expected}, by default")
        return usual
    account.facts.append(f"{hints.source}: in {given or expected or 'no unit'}" + ", by default" * (given is None))
    return scale or Scale()


def _check_other_unit(
    text: str, given: str | None, key: str, expected: str, source: str, scaled: bool, account: Account
) -> None:
    """Warn of, or refuse, a text that stands where a unit belongs but is no unit of the expected dimension."""
    is_unit = expected and not re.fullmatch(r"[A-Zaty]|[\d-]", text) and _parse_unit(text, None) is not None
    if not is_unit:
        if given is None and text != "-":
            account.warnings.append(
                f"'{text}' in {source} is no unit that darcyx knows, so the numbers are taken in {expected or 'SI'};"
                f" give `{key}`"
            )
        elif "/" in text:
            account.notes.append(f"'{text}' in {source} is no unit that darcyx knows; it is taken to mean {given}")
    elif (
        given
        and _parse_unit(text, None) == _parse_unit(given.rpartition("/")[0], None)
        and _parse_unit(given.rpartition("/")[2], "s")
    ):
        account.notes.append(f"{source} is in {text}, which is taken as the amount in each {given.rpartition('/')[2]}")
    elif not (given and scaled):
        raise CaseError(
            f"{source} is in {text}, but this key needs a unit like {expected}. Choose another column, or convert it"
            f" with `scale` and give the result's `{key}`"
        )
