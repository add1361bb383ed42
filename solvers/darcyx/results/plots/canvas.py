"""Lines, images and text on a Pillow image. Pillow does not smooth lines, so they are drawn large and then reduced."""

import functools
import importlib.util
import io
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont

INK = "#1c2430"
_ZOOM = 2
_MOST_DASHES = 2000

type Box = tuple[int, int, int, int]  # left, top, right, bottom


@functools.cache
def _font(size: int) -> ImageFont.FreeTypeFont | ImageFont.ImageFont:
    """Matplotlib's, which has Greek and Cyrillic for users' names."""
    package = importlib.util.find_spec("matplotlib")
    shipped = Path((package and package.origin) or "").parent / "mpl-data" / "fonts" / "ttf" / "DejaVuSans.ttf"
    try:  # where that file is missing, Pillow looks for its name among the system's fonts
        return ImageFont.truetype(shipped, size * _ZOOM, layout_engine=ImageFont.Layout.BASIC)
    except OSError:
        return ImageFont.load_default(size * _ZOOM)


def text_width(text: str, size: int = 13) -> int:
    return round(_font(size).getlength(text) / _ZOOM)


def shortened(text: str, room: int, size: int = 13) -> str:
    """On one line. The middle gives way, since names differ at their ends and units stand last."""
    text = " ".join(text.split())
    for kept in range(min(len(text) // 2, room // 4), 0, -1):
        if text_width(text, size) <= room:
            break
        text = f"{text[:kept]}…{text[-kept:]}"
    return text


class Canvas:
    """Points are complex numbers, in pixels from the top left."""

    def __init__(self, width: int, height: int) -> None:
        self._image = Image.new("RGB", (width * _ZOOM, height * _ZOOM), "white")
        self._draw = ImageDraw.Draw(self._image)

    def text(self, place: complex, text: str, anchor: str, size: int = 13) -> None:
        self._draw.text((place.real * _ZOOM, place.imag * _ZOOM), text, INK, _font(size), anchor)

    def upright_text(self, centre: complex, text: str) -> None:
        mask = Image.new("L", ((text_width(text) + 2) * _ZOOM, 18 * _ZOOM))
        ImageDraw.Draw(mask).text((mask.width / 2, mask.height / 2), text, 255, _font(13), "mm")
        corner = centre * _ZOOM - complex(mask.height, mask.width) / 2
        self._image.paste(INK, (round(corner.real), round(corner.imag)), mask.transpose(Image.Transpose.ROTATE_90))

    def line(self, points: np.ndarray | list[complex], colour: str = INK, width: float = 1, dash: float = 0) -> None:
        """It breaks at points that are not finite."""
        points = np.asarray(points, dtype=complex) * _ZOOM
        for run in np.split(points, np.flatnonzero(~np.isfinite(points))):
            run = run[np.isfinite(run)]
            for piece in _dashes(run, dash * _ZOOM) if dash and run.size > 1 else [run]:
                if piece.size > 1:
                    self._draw.line(np.round(piece).view(float).tolist(), colour, round(width * _ZOOM))

    def markers(self, points: np.ndarray, colour: str, kind: str) -> None:
        radius = 3 * _ZOOM
        for point in np.unique(np.round(points[np.isfinite(points)] * _ZOOM)).tolist():
            left, top, right, bottom = (
                centre + side * radius for side in (-1, 1) for centre in (point.real, point.imag)
            )
            if kind == "cross":
                self._draw.line((left, top, right, bottom), colour, _ZOOM + 1)
                self._draw.line((left, bottom, right, top), colour, _ZOOM + 1)
            else:
                self._draw.ellipse((left, top, right, bottom), colour if kind == "dot" else None, colour, _ZOOM)

    def frame(self, box: Box) -> None:
        self._draw.rectangle([edge * _ZOOM for edge in box], outline=INK, width=_ZOOM)

    def image(self, box: Box, colours: np.ndarray) -> None:
        """Bytes by row, column and channel, stretched over the box."""
        left, top, right, bottom = (edge * _ZOOM for edge in box)
        stretched = Image.fromarray(colours).resize((right - left, bottom - top), Image.Resampling.NEAREST)
        self._image.paste(stretched, (left, top))

    def png(self) -> bytes:
        file = io.BytesIO()
        self._image.reduce(_ZOOM).save(file, "png", compress_level=1)
        return file.getvalue()


def _dashes(points: np.ndarray, period: float) -> list[np.ndarray]:
    along = np.concatenate([[0], np.cumsum(np.abs(np.diff(points)))])
    if along[-1] > _MOST_DASHES * period:
        return [points]
    starts = np.arange(0, along[-1], period)[:, None]
    return list(np.interp(starts + np.linspace(0, 0.6 * period, 4), along, points))
