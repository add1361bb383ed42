"""The drawing of one output time of a map as SVG, which is far quicker and smaller than a Matplotlib picture."""

import base64
import io
from dataclasses import dataclass

import numpy as np
from contourpy import contour_generator
from matplotlib.colors import to_hex
from PIL import Image

from darcyx.report.legends import Layer
from darcyx.report.pipes import LINE_WIDTHS, links_by_flow
from darcyx.report.scales import level_text
from darcyx.report.scene import Images
from darcyx.report.sheet import BAR_GAP, BAR_WIDTH
from darcyx.results.pixels import Plane
from darcyx.results.vtu import Piece

UNITS_PER_INCH = 200  # fine enough for coordinates that are whole numbers
_UNITS_PER_POINT = UNITS_PER_INCH / 72
_LABEL_SPACING = 110  # the least distance between two labels of contours
_ARROW = np.array([[-20, 0], [20, 0], [8, 7], [20, 0], [8, -7]])  # one stroke along the shaft and both barbs
_PIPE_CLASSES = 16  # links with about the same flow share one path


def image(png: bytes, width: float, height: float) -> str:
    """Return an image that fills a box."""
    address = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<image width="{width:.0f}" height="{height:.0f}" preserveAspectRatio="none" href="{address}"/>'


def path(lines: list[np.ndarray] | np.ndarray, attributes: str) -> str:
    """Return one path for several lines, each an array of points."""
    strokes = ("M" + " ".join(map(str, np.rint(line).astype(int).ravel().tolist())) for line in lines)
    return f'<path {attributes} d="{"".join(strokes)}"/>'


@dataclass(frozen=True)
class Canvas:
    """The box of a map, in which y runs downwards from the upper left corner."""

    width: float
    height: float

    def place(self, fractions: np.ndarray) -> np.ndarray:
        """Return the positions of points that are given as fractions of the map, from its lower left corner."""
        return np.asarray(fractions * [self.width, -self.height] + [0, self.height])

    def colours(self, layers: list[Layer], images: Images) -> str:
        """Return the coloured layers as one image. They share a palette, whose first entry is transparent."""
        count, palette = 255 // len(layers), [np.zeros((1, 3))]
        entries = np.zeros(images["part"].shape, np.uint8)
        for number, layer in enumerate(layers):
            values = layer.clipped(images)
            is_known = np.isfinite(values)
            if is_known.any():
                shades = np.asarray(layer.scale(values[is_known])) * count
                entries[is_known] = 1 + number * count + shades.clip(0, count - 1).astype(np.uint8)
            palette.append(layer.colours((np.arange(count) + 0.5) / count, bytes=True)[:, :3])
        picture, buffer = Image.fromarray(entries[::-1]), io.BytesIO()
        picture.putpalette(np.vstack(palette).astype(np.uint8).tobytes())
        picture.save(buffer, "png", transparency=0, compress_level=4)
        return image(buffer.getvalue(), self.width, self.height)

    def contours(self, plane: Plane, values: np.ndarray, levels: list[float]) -> str:
        """Return the contours of an image, with a label on each where there is room."""
        tracer = contour_generator(plane.x, plane.y, np.ma.masked_invalid(values), line_type="Separate")
        lines, labels, taken = [], [], list[np.ndarray]()
        for level in levels:
            traced = [self.place(plane.fractions(np.asarray(line))) for line in tracer.lines(level)]
            lines += traced
            longest = max(traced, key=len, default=np.zeros((1, 2)))
            if np.ptp(longest, axis=0).max() < _LABEL_SPACING:
                continue
            for point in longest[(len(longest) * np.array([0.5, 0.3, 0.7])).astype(int)]:
                if all(np.linalg.norm(point - other) > _LABEL_SPACING for other in taken):
                    taken.append(point)
                    labels.append(f'<text x="{point[0]:.0f}" y="{point[1]:.0f}">{level_text(level)}</text>')
                    break
        return path(lines, 'class="contours"') + "".join(labels)

    def ticks(self, layer: Layer) -> str:
        """Return the marks and numbers of a layer's scale, on the first colour bar beside the map."""
        x = self.width + UNITS_PER_INCH * (BAR_GAP + BAR_WIDTH)
        heights = {text: self.height * (1 - layer.scale(level)) for level, text in layer.ticks.items()}
        marks = path([np.array([[x, y], [x + 10, y]]) for y in heights.values()], 'class="contours"')
        return marks + "".join(
            f'<text class="tick" x="{x + 16:.0f}" y="{y:.0f}">{text}</text>' for text, y in heights.items()
        )

    def arrows(self, plane: Plane, directions: np.ndarray) -> str:
        """Return an arrow for each pixel of a coarse plane, from an image of unit vectors."""
        is_moving = np.isfinite(directions).all(axis=2)
        points = np.stack(np.meshgrid(plane.x, plane.y), axis=2)[is_moving]
        centres = self.place(plane.fractions(points))
        # A map that is not to scale turns the directions.
        along = self.place(plane.fractions(points + directions[is_moving] * np.ptp(plane.x))) - centres
        along /= np.linalg.norm(along, axis=1, keepdims=True)
        across = along[:, ::-1] * [-1, 1]
        return path(centres[:, None] + _ARROW @ np.stack([along, across], axis=1), 'class="arrows"')

    def pipes(self, plane: Plane, pipes: Piece, layer: Layer) -> str:
        """Return the pipes, with a colour and a width that show their flow."""
        segments, shares = links_by_flow(plane, pipes, layer)
        segments, classes = self.place(plane.fractions(segments)), np.round(shares * _PIPE_CLASSES) / _PIPE_CLASSES
        outlines, fillings = [], []
        for share in np.unique(classes):
            lines, width = segments[classes == share], np.interp(share, (0, 1), LINE_WIDTHS) * _UNITS_PER_POINT
            outlines.append(path(lines, f'stroke="black" stroke-width="{width + 3:.0f}"'))
            fillings.append(path(lines, f'stroke="{to_hex(layer.colours(share))}" stroke-width="{width:.0f}"'))
        return f'<g class="pipes">{"".join(outlines + fillings)}</g>'
