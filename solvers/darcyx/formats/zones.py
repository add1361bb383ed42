"""Time zones: their names, and their offsets from UTC through the changes of the clock."""

import datetime as dt
import functools
import re
import zoneinfo
from collections.abc import Callable

import numpy as np

from darcyx.formats.errors import CaseError

# Hours east of Greenwich for the abbreviations that IANA's database lacks, or gives to more than one zone.
_USUAL_HOURS = {"Z": 0, "UTC": 0, "GMT": 0, "MEZ": 1, "MESZ": 2, "BST": 1, "CST": -6, "CDT": -5, "PST": -8}
_OFFSET = re.compile(r"(?:utc|gmt)? ?([-+]) ?([01]?\d):?([0-5]\d)?", re.IGNORECASE)
_ZONE_IN_TEXT = re.compile(
    r"(?<![A-Za-z])(?:(?i:utc|gmt)(?: ?[-+] ?\d\d?(?::?\d\d)?)?"
    r"|[A-Z][a-z]+/[A-Z][\w/-]+|[A-Z]{2,3}[TZ]|[-+]\d\d:\d\d)(?![A-Za-z])"
)
_MICROSECONDS_PER_MINUTE = 60_000_000


@functools.cache
def _iana_names() -> dict[str, str]:
    """Return the names of IANA's zones by their spelling in small letters."""
    return {name.lower(): name for name in zoneinfo.available_timezones() - {"localtime"}}


@functools.cache
def _offsets_of_abbreviations() -> dict[str, set[dt.timedelta | None]]:
    found: dict[str, set[dt.timedelta | None]] = {}
    for name in _iana_names().values():
        for month in (1, 7):
            moment = dt.datetime(2020, month, 1, tzinfo=zoneinfo.ZoneInfo(name))
            found.setdefault(moment.tzname() or "", set()).add(moment.utcoffset())
    return found


def fixed_zone(text: str) -> dt.timezone | None:
    """Return the zone of an offset such as "+01:00" or an abbreviation such as "AEST", or None if it is not certain."""
    if found := _OFFSET.fullmatch(text):
        return dt.timezone(int(found[1] + "1") * dt.timedelta(hours=int(found[2]), minutes=int(found[3] or 0)))
    if text.upper() in _USUAL_HOURS:
        return dt.timezone(dt.timedelta(hours=_USUAL_HOURS[text.upper()]))
    offsets = list(_offsets_of_abbreviations().get(text.upper(), ())) if text.isalpha() else []
    return dt.timezone(offsets[0]) if len(offsets) == 1 and offsets[0] is not None else None


def named_zone(text: str) -> dt.tzinfo | None:
    """Return a fixed zone or one of IANA's, such as "Europe/Berlin", or None if the text names none for certain."""
    if zone := fixed_zone(text.strip()):
        return zone
    name = _iana_names().get(text.strip().lower().replace(" ", "_"))
    return zoneinfo.ZoneInfo(name) if name else None


def zone_in(text: str) -> dt.tzinfo | None:
    """Return the first zone that a heading or a line of text names, or None."""
    return next(filter(None, map(named_zone, _ZONE_IN_TEXT.findall(text))), None)


def offsets_in(zone: dt.tzinfo, microseconds: np.ndarray, place: Callable[[int], str]) -> np.ndarray:
    """Return the offsets from UTC in seconds of some times on a zone's clock, which are microseconds since 1970.

    In the hour that the clock shows twice, the rows count as the later ones from where their times start again.
    """
    if isinstance(zone, dt.timezone):
        return np.full(microseconds.size, zone.utcoffset(None).total_seconds())
    minutes, index = np.unique(microseconds // _MICROSECONDS_PER_MINUTE, return_inverse=True)
    moments = minutes.astype("datetime64[m]").tolist()
    earlier, later = (
        np.array([(zone.utcoffset(moment.replace(fold=fold)) or dt.timedelta()).total_seconds() for moment in moments])[
            index
        ]
        for fold in (0, 1)
    )
    if (is_skipped := later > earlier).any():
        raise CaseError(
            f"{place(int(is_skipped.argmax()))}: the clocks of {zone} skip this time; if this clock was never changed,"
            ' give its offset as `timezone`, such as "+01:00"'
        )
    twice = np.flatnonzero(later < earlier)[:: 1 if microseconds[-1] >= microseconds[0] else -1]
    for night in np.split(twice, 1 + np.flatnonzero(np.abs(np.diff(microseconds[twice])) > 86400e6)):
        is_later = np.cumsum(np.diff(microseconds[night], prepend=np.iinfo(np.int64).min // 2) <= 0) > 0
        earlier[night[is_later]] = later[night[is_later]]
    return np.asarray(earlier)
