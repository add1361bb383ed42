"""A self-contained HTML page. All text of a report passes through this module, which escapes it."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from typing import Any

from darcyx.results.files import write_text

_STYLE_SHEET = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
  max-width: 75rem; margin: 2rem auto; padding: 0 1rem }
h1 { font-size: 1.6rem } h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d5dae1 }
img { max-width: 100% } div { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem 1.4rem .15rem 0; text-align: left; white-space: nowrap }
th { border-bottom: 1px solid #d5dae1 }
pre { background: #f4f6f8; padding: .8rem; overflow-x: auto }
.warning { background: #fff4dd; border-left: 4px solid #e09b00; padding: .4rem .8rem; white-space: pre-wrap }
"""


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

    def table(self, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        lines = ["".join(f"<th>{escape(name)}</th>" for name in header)]
        lines += ["".join(f"<td>{escape(cell_text(cell))}</td>" for cell in row) for row in rows]
        self._body.append("<div><table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table></div>")

    def write(self, path: Path) -> Path:
        """Write the page to a file, and return its path."""
        head = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        head += f"<title>{self._title}</title><style>{_STYLE_SHEET}</style>"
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
