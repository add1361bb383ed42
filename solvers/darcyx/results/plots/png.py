"""A sheet as a PNG image: the layout of its panels, with their axes, colour bars and legends."""

from pathlib import Path

import numpy as np
from PIL import ImageColor

from darcyx.results.files import replacing
from darcyx.results.plots.axis import Axis
from darcyx.results.plots.canvas import Box, Canvas, shortened, text_width
from darcyx.results.plots.sheet import Curve, Panel, Shading, Sheet

_TITLE, _BELOW, _ROW, _KEY = 32, 48, 18, 34  # pixels above and below a panel, of a legend's row, and before its label
_MOST_LABELS = 12


@np.errstate(invalid="ignore")
def png(sheet: Sheet, path: Path | None = None) -> bytes:
    legends = {panel: _legend(panel.curves, sheet.width - 70) for panel in sheet.panels}
    heights = [max(panel.height + _ROW * len(legends[panel]) for panel in row) for row in sheet.rows]
    canvas = Canvas(sheet.columns * sheet.width, sum(heights) or 1)
    for number, panel in enumerate(sheet.panels):
        left, top = number % sheet.columns * sheet.width, sum(heights[: number // sheet.columns])
        _panel(canvas, panel, (left, top, left + sheet.width, top + panel.height))
        for row, entries in enumerate(legends[panel]):
            for offset, label, curve in entries:
                place = complex(left + 60 + offset, top + panel.height + _ROW * row + 4)
                _curve(canvas, curve, place + np.array([0, 24]), np.array([place + 12]))
                canvas.text(place + _KEY - 4, label, "lm")
    content = canvas.png()
    if path:
        with replacing(path) as partial:
            partial.write_bytes(content)
    return content


def _legend(curves: list[Curve], room: int) -> list[list[tuple[int, str, Curve]]]:
    """Rows of entries, each with its distance from the left."""
    rows: list[list[tuple[int, str, Curve]]] = []
    used = room
    for curve in [curve for curve in curves if curve.label][:_MOST_LABELS]:
        label = shortened(curve.label, room - _KEY)
        if used + _KEY + text_width(label) > room:
            rows.append([])
            used = 0
        rows[-1].append((used, label, curve))
        used += _KEY + text_width(label) + 14
    return rows


def _side_ticks(axis: Axis, height: int) -> tuple[dict[float, str], int]:
    """With the width that they and the axis's label need."""
    ticks = axis.ticks(max(5, height // 34, len(axis.names)))
    return ticks, max(map(text_width, ticks.values()), default=0) + 36


def _panel(canvas: Canvas, panel: Panel, box: Box) -> None:
    x, y, shading = panel.x, panel.y, panel.shading
    top, width, height = box[1] + _TITLE, box[2] - box[0], box[3] - box[1] - _TITLE - _BELOW
    ticks, margin = _side_ticks(y, height)
    left = box[0] + max(margin, 72)
    width = box[2] - left - (max(_side_ticks(shading.bar, height)[1], 84) + 30 if shading else 28)
    if panel.to_scale:
        scale = min(width / (x.high - x.low), height / (y.high - y.low))
        room, width, height = width, round(scale * (x.high - x.low)), round(scale * (y.high - y.low))
        left += (room - width) // 2
        ticks, margin = _side_ticks(y, height)
    right, bottom, middle = left + width, top + height, top + height / 2

    if shading:
        canvas.image((left, top, right, bottom), _colours(shading, shading.bar.fraction(shading.values)))
        _colour_bar(canvas, shading, (right + 12, top, right + 26, bottom))
    for curve in panel.curves:
        points = left + width * x.fraction(curve.x) + 1j * (bottom - height * y.fraction(curve.y))
        _curve(canvas, curve, points, points)
    canvas.frame((left, top, right, bottom))
    canvas.text(complex(left + width / 2, top - 9), shortened(panel.title, box[2] - left, 14), "ms", 14)
    for value, text in ticks.items():
        place = complex(left, bottom - height * y.fraction(value))
        canvas.line([place, place - 4])
        canvas.text(place - 7, text, "rm")
    canvas.upright_text(complex(left - margin + 16, middle), shortened(y.label, height + 2 * _TITLE))
    for value, text in _foot_ticks(x, width).items():
        place = complex(left + width * x.fraction(value), bottom)
        canvas.line([place, place + 4j])
        canvas.text(place + 18j, text, "ms")
    canvas.text(complex(left + width / 2, bottom + 36), shortened(x.label, box[2] - left), "ms")


def _foot_ticks(axis: Axis, width: int) -> dict[float, str]:
    """As many as there is room for."""
    if axis.names and not axis.log:  # categories are all named, if briefly
        ticks = axis.ticks(width // 40)
        return {value: shortened(text, width // len(ticks) - 6) for value, text in ticks.items()}
    for most in range(max(width // 50, len(axis.names), 2), 1, -1):
        ticks = axis.ticks(most)
        gaps = width * np.diff(axis.fraction(list(ticks)))
        if gaps.min(initial=width) > max(map(text_width, ticks.values()), default=0) + 12:
            break
    return ticks


def _curve(canvas: Canvas, curve: Curve, points: np.ndarray, marked: np.ndarray) -> None:
    if curve.line:
        canvas.line(points, curve.colour, 1 if curve.line == "thin" else 2, dash=10 * (curve.line == "dashed"))
    if curve.marker:
        canvas.markers(marked, curve.colour, curve.marker)


def _colour_bar(canvas: Canvas, shading: Shading, box: Box) -> None:
    (_, top, right, bottom), bar = box, shading.bar
    canvas.image(box, _colours(shading, np.linspace(0, 1, 256)[:, None]))
    canvas.frame(box)
    ticks, margin = _side_ticks(bar, bottom - top)
    for value, text in ticks.items():
        place = complex(right, bottom - (bottom - top) * bar.fraction(value))
        canvas.line([place, place + 4])
        canvas.text(place + 7, text, "lm")
    canvas.upright_text(complex(right + margin - 14, (top + bottom) / 2), bar.label)


def _colours(shading: Shading, fractions: np.ndarray) -> np.ndarray:
    stops, along = np.array([ImageColor.getrgb(colour) for colour in shading.colours]), np.linspace(0, 1, 255)
    if shading.bar.names:
        table = stops[np.minimum(along * len(stops), len(stops) - 1).astype(int)]
    else:
        table = np.column_stack([np.interp(along, np.linspace(0, 1, len(stops)), channel) for channel in stops.T])
    entries = np.nan_to_num(np.round(254 * np.clip(fractions[::-1], 0, 1)), nan=255).astype(int)
    return np.asarray(np.vstack([np.round(table), [255] * 3]).astype(np.uint8).take(entries, axis=0))
