"""A self-contained HTML page. All text of a report passes through this module, which escapes it."""

import base64
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

from darcyx.results.files import write_text


@dataclass(frozen=True)
class View:
    """One map at several times. Its drawings are SVG that holds no text of the user's."""

    title: str
    slice: str  # its position in a 3D mesh, or ""
    size: tuple[float, ...]  # the width and height of the whole picture
    box: tuple[float, ...]  # the left, top, width and height of the map within it
    frames: list[str]  # the content of that box at each time
    overlay: str  # what lies above every frame


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def _tabs(group: str, names: Iterable[str]) -> str:
    """Return a row of buttons that choose one of some names, or nothing if the only name is empty."""
    labels = [
        f'<label><input type="radio" name="{group}" value="{name}"{"" if number else " checked"}>{name}</label>'
        for number, name in enumerate(dict.fromkeys(escape(name) for name in names if name))
    ]
    return f'<div role="radiogroup" aria-label="{group}">{"".join(labels)}</div>' if labels else ""


def _view_element(view: View, is_hidden: bool) -> str:
    """Return a map with all its times, of which the last is shown."""
    (width, height), (left, top, box_width, box_height) = view.size, view.box
    frames = "".join(
        f'<g class="frame{" shown" if number == len(view.frames) else ""}">{frame}</g>'
        for number, frame in enumerate(view.frames, 1)
    )
    return (
        f'<div class="view" data-map="{escape(view.title)}" data-slice="{escape(view.slice)}"'
        f"{' hidden' if is_hidden else ''}>"
        f'<svg viewBox="0 0 {width:.0f} {height:.0f}" role="img" aria-label="{escape(view.title)}">'
        f'<svg x="{left:.0f}" y="{top:.0f}" width="{box_width:.0f}" height="{box_height:.0f}">{frames}</svg>'
        f"{view.overlay}</svg></div>"
    )


def cell_text(item: Any) -> str:
    """Return a table cell's value as text, with numbers to six digits."""
    if isinstance(item, list):
        return ", ".join(map(cell_text, item))
    return "" if item is None else f"{item:.6g}" if isinstance(item, float) else str(item)


class Page:
    """An HTML page that is built up from headings, text, images and tables."""

    def __init__(self, title: str) -> None:
        self._title = escape(title)
        self._body: list[str] = []

    def _add_element(self, tag: str, text: str, attributes: str = "") -> None:
        self._body.append(f"<{tag}{attributes}>{escape(text)}</{tag}>")

    def heading(self, text: str) -> None:
        self._add_element("h2", text)

    def text(self, text: str) -> None:
        self._add_element("p", text)

    def warnings(self, texts: Iterable[str]) -> None:
        for text in texts:
            self._add_element("p", text, ' class="warning"')

    def code(self, text: str) -> None:
        self._add_element("pre", text)

    def image(self, png: bytes, description: str) -> None:
        self._body.append(
            f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        )

    def viewer(self, times: list[str], views: list[View]) -> None:
        """Add maps of which one is shown at a time, with tabs that choose it and a slider for its time."""
        last = len(times) - 1
        self._body += [
            f'<div class="viewer" data-times="{escape(json.dumps(times))}"><div class="controls" hidden>',
            _tabs("map", (view.title for view in views)),
            _tabs("slice", (view.slice for view in views)),
            '<div><button class="play">Play</button><button class="earlier" aria-label="earlier">&lt;</button>',
            '<button class="later" aria-label="later">&gt;</button>',
            f'<input type="range" max="{last}" value="{last}" aria-label="time"><output></output></div></div>',
            *(_view_element(view, number > 0) for number, view in enumerate(views)),
            f"</div><script>{_asset('viewer.js')}</script>",
        ]

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = ["".join(f"<th>{escape(name)}</th>" for name in header)]
        lines += ["".join(f"<td>{escape(cell_text(cell))}</td>" for cell in row) for row in rows]
        self._body.append(
            '<div class="table"><table>' + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>"
        )

    def write(self, path: Path) -> Path:
        """Write the page to a file, and return its path."""
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        head += f"<title>{self._title}</title><style>{_asset('page.css')}</style>"
        write_text(
            path,
            "\n".join(
                [
                    '<!doctype html>\n<html lang="en">',
                    f"<head>{head}</head>",
                    f"<body><h1>{self._title}</h1>",
                    *self._body,
                    "</body></html>\n",
                ]
            ),
        )
        return path
