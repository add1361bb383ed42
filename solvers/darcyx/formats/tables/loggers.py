"""The own formats of water-level loggers: Solinst's .xle and .lev, and the .mon of Van Essen's Divers."""

import re
from dataclasses import replace
from xml.etree import ElementTree

from darcyx.formats.errors import CaseError
from darcyx.formats.limits import MAX_XML_BYTES, check_bytes
from darcyx.formats.tables.cells import Kind, Row
from darcyx.formats.tables.delimited import split_line
from darcyx.formats.tables.table import Table

_SECTION = re.compile(r"\s*\[(.+)\]\s*")
_CHANNEL_SECTION = re.compile(r"(?i)channel (\d+)\b.*")
_ROW_OF_DATA = re.compile(r"\s*\d+[-/.]\d+[-/.]\d+\s+\d+:")
_UNIT_SETTINGS = ("unit", "reference level", "reference", "range")  # the settings that end in a channel's unit


def logger_table(name: str, text: str) -> Table | None:
    """Return the readings in a logger's file, headed by its channels and their units, or None for any other file."""
    start = text[:20_000]
    if "<Body_xle" in start:
        return _from_xle(name, text)
    if re.search(r"(?im)^\s*\[channel \d", start) and re.search(r"(?im)^\s*\[data\]", start):
        return _from_sections(name, text)
    return None


def _heading(identification: str, unit: str) -> str:
    return f"{identification} ({unit})" if unit and not identification.endswith(f"({unit})") else identification


def _table(name: str, rows: list[Row], lines: list[int], header: Row, time_columns: int, above: list[str]) -> Table:
    if not rows:
        raise CaseError(f"{name} holds no readings")
    kinds: list[Kind] = ["date", "clock"]
    kinds += ["number"] * (len(rows[0]) - 2)
    return Table(name, rows, lines, ",", kinds, header, (), True, above, [], main_column=time_columns)


def _from_xle(name: str, text: str) -> Table:
    check_bytes(name, len(text), MAX_XML_BYTES)
    try:
        root = ElementTree.fromstring(re.sub(r"&(?!#?\w+;)", "&amp;", text.strip()))  # Solinst leaves a bare & in names
    except ElementTree.ParseError as error:
        raise CaseError(f"{name} is damaged or cut short: {error}") from None
    channels = {
        f"ch{found[1]}": _heading(item.findtext("Identification", "").strip(), item.findtext("Unit", "").strip())
        for item in root
        if (found := re.fullmatch(r"Ch(\d+)_data_header", item.tag))
    }
    rows = [
        tuple(log.findtext(tag, "").strip().replace(",", ".") for tag in ("Date", "Time", "ms", *channels))
        for log in root.iterfind("Data/*")
    ]
    above = [f"time zone: {item.text}" for item in root.iterfind("*/Time_zone")]
    table = _table(name, rows, list(range(1, len(rows) + 1)), ("Date", "Time", "ms", *channels.values()), 3, above)
    return replace(table, separator="")


def _from_sections(name: str, text: str) -> Table:
    """Read a file of [sections] with settings, whose [Data] has the count of its rows and then the rows."""
    downloads: list[dict[int, dict[str, str]]] = [{}]  # the settings of each channel
    rows, lines, above, section, promised = [], [], [], "", 0
    for number, line in enumerate(text.split("\n"), 1):
        if found := _SECTION.fullmatch(line):
            downloads += [{}] if section == "data" else []
            section = found[1].lower()
        elif section == "data" and _ROW_OF_DATA.match(line):
            rows.append(split_line(line.replace(",", "."), None))
            lines.append(number)
        elif section == "data" and line.strip().isdigit():
            promised += int(line)
        elif channel := _CHANNEL_SECTION.fullmatch(section):
            key, _, setting = line.partition("=")
            downloads[-1].setdefault(int(channel[1]), {})[key.strip().lower()] = setting.strip()
        elif section != "data":
            above.append(line)
    headers = {tuple(map(_channel_heading, channels.values())) for channels in downloads if channels}
    if len(headers) > 1:
        raise CaseError(f"the downloads in {name} have different channels or units; keep them in separate files")
    if len(rows) < promised:
        raise CaseError(
            f"{name} announces {promised:,} readings, but has {len(rows):,}; mend that count if rows were removed"
        )
    table = _table(name, rows, lines, ("Date", "Time", *next(iter(headers), ())), 2, above)
    return replace(table, has_several_downloads=len(downloads) > 1)


def _channel_heading(settings: dict[str, str]) -> str:
    units = (re.sub(r"^[-+\d.,\s]+", "", settings.get(key, "")) for key in _UNIT_SETTINGS)
    return _heading(settings.get("identification", ""), next(filter(None, units), ""))
