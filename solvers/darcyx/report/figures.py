"""The style, labels and files that all pictures share. They do not use pyplot, and so need no display."""

import io
import warnings
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

from darcyx.results.files import replacing

_MATPLOTLIB_STYLE = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 7),
    "legend.fontsize": 8,
    "lines.markersize": 4,
    "grid.color": "#e4e7eb",
}
_LONGEST_NAME = 28
_MAX_LEGEND_ENTRIES = 12


def style() -> AbstractContextManager[None]:
    """Return a context in which pictures have darcyx's style, whatever the user's matplotlibrc says."""
    return matplotlib.style.context(_MATPLOTLIB_STYLE, after_reset=True)


class Picture(Figure):
    """A Matplotlib figure that can render itself as PNG without a display."""

    def __init__(self, width: float, height: float, layout: Any = "constrained") -> None:
        super().__init__((width, height), dpi=110, layout=layout)
        FigureCanvasAgg(self)

    def png(self, path: Path | None = None) -> bytes:
        """Return the picture as PNG, and also write it to `path` if that is given."""
        buffer = io.BytesIO()
        with style(), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Glyph .* missing")  # a name in a script that the font lacks
            self.savefig(buffer, format="png", pil_kwargs={"compress_level": 4})
        if path:
            with replacing(path) as partial:
                partial.write_bytes(buffer.getvalue())
        return buffer.getvalue()

    def _repr_png_(self) -> bytes:
        """Return the PNG for a notebook, which would otherwise show figures only after pyplot is loaded."""
        return self.png()


def chart_grid(count: int, columns: int, width: float = 5.2, height: float = 3.3) -> tuple[Picture, list[Axes]]:
    """Return a picture with a grid of empty charts, and those charts."""
    columns = min(count, columns)
    rows = -(-count // columns)
    picture = Picture(columns * width, rows * height)
    charts = [picture.add_subplot(rows, columns, number + 1, axisbelow=True) for number in range(count)]
    for axes in charts:
        axes.grid()
    return picture, charts


def verbatim(text: str) -> str:
    """Escape the dollar signs in a user's text, which Matplotlib would take for a formula."""
    return text.replace("$", r"\$")


def short_label(name: str) -> str:
    """Return a user's name cut to the length that fits a label."""
    return verbatim(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…")


def axis_label(name: str, unit: str) -> str:
    """Return an axis label such as "head [m]"."""
    return verbatim(f"{name} [{with_superscripts(unit)}]" if unit else name)


def with_superscripts(unit: str) -> str:
    """Return a unit as it is printed, such as m³/s for m^3/s."""
    return unit.replace("^2", "²").replace("^3", "³")


def legend(axes: Axes, entries: dict[str, Any], title: str = "") -> None:
    """Add a legend of these lines, keyed by their names, to a chart."""
    shown = dict(list(entries.items())[:_MAX_LEGEND_ENTRIES])
    if len(shown) < len(entries):
        title = f"{title} ({len(shown)} of {len(entries)})".strip()
    # Without the space, a name that starts with an underscore would be left out.
    axes.legend(shown.values(), [f" {short_label(name)}" for name in shown], title=verbatim(title), title_fontsize=8)
