"""What all figures share. They need no display, and users' names in them are never read as mathematics."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from darcyx.results.files import replacing

_STYLE: Any = {
    "text.parse_math": False,
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.titley": 1.0,
    "legend.frameon": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 7),
}
_TIME_UNITS = (("yr", 365.25 * 86400), ("d", 86400), ("h", 3600), ("min", 60))


@contextmanager
def panels(rows: int, columns: int, width: float, height: float) -> Iterator[tuple[Figure, list[Any]]]:
    """A grid of axes, each in a box of this many inches. The margins are fixed, since fitting them doubles the time."""
    with matplotlib.rc_context(_STYLE):
        figure = Figure((columns * width, rows * height), dpi=110)
        FigureCanvasAgg(figure)
        boxes = [
            (
                (column + 0.9 / width) / columns,
                (rows - 1 - row + 0.55 / height) / rows,
                (1 - 1.2 / width) / columns,
                (1 - 0.95 / height) / rows,
            )
            for row in range(rows)
            for column in range(columns)
        ]
        yield figure, [figure.add_axes(box) for box in boxes]


def logarithmic(axis: Any) -> None:
    getattr(axis.axes, f"set_{axis.axis_name}scale")("log")
    plain_ticks(axis)


def plain_ticks(axis: Any) -> None:
    low, high = sorted(axis.get_view_interval())
    axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(
        FuncFormatter(lambda value, _: f"{value:.3g}" if f"{value:e}"[0] in "25" else "")
        if high < 30 * low
        else NullFormatter()
    )


def legend(axes: Any) -> None:
    lines = [line for line in axes.get_lines() if line.get_gid()][:12]
    axes.legend(lines, [line.get_gid()[:40] for line in lines], fontsize=8)


def time_unit(seconds: float) -> tuple[str, float]:
    return next(((name, size) for name, size in _TIME_UNITS if seconds >= 3 * size), ("s", 1))


def time_axis(axes: Any, times: np.ndarray) -> float:
    """Label it, in logarithms if the times grow geometrically from zero; returns the seconds in its unit."""
    name, size = time_unit(np.abs(times).max(initial=0))
    axes.set_xlabel(f"time [{name}]")
    later = np.unique(times[times > 0])
    if later.size > 5 and later[-1] > 300 * later[0] and np.median(later) < 0.1 * later[-1]:
        axes.set_xlim(later[0] / size / 1.3, later[-1] / size * 1.3)
        logarithmic(axes.xaxis)
    return size


def png(figure: Figure, path: Path | None = None) -> bytes:
    image = io.BytesIO()
    with matplotlib.rc_context(_STYLE):
        figure.savefig(image, format="png", pil_kwargs={"compress_level": 3})
    if path:
        with replacing(path) as partial:
            partial.write_bytes(image.getvalue())
    return image.getvalue()
