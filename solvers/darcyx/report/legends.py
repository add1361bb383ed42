"""The choice of a run's maps, and of the colours in which each shows its fields."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
from matplotlib import colormaps
from matplotlib.colors import Colormap, ListedColormap, Normalize

from darcyx.case.transport import AGE, CONCENTRATION, IMMOBILE_CONCENTRATION, capture_field
from darcyx.report.figures import axis_label
from darcyx.report.scales import ROUND_OFF, ends, level_text, round_levels, speed_scale, spread_scale
from darcyx.report.scene import DRY, Images, Scene, Snapshot

CHANGE = "change"  # the name of the image of the head's change since the start
DRY_COLOUR = "#d9b778"
# A conduit is orders of magnitude faster than the matrix, so each has a scale and colours of its own.
_SPEED_COLOURS = (colormaps["GnBu"](np.linspace(0.05, 0.9)), colormaps["YlOrRd"](np.linspace(0.2, 1)))
_PLUME_COLOURS = ListedColormap(colormaps["magma_r"](np.linspace(0, 0.85, 256)))
_CAPTURE_COLOURS = ListedColormap(colormaps["PuBuGn"](np.linspace(0, 0.8, 256)))
_REGIME_COLOURS = {"pre-Darcy": "#4477aa", "Darcy": "#dddddd", "Forchheimer": "#ee6677"}
_EDGE_OF_CAPTURE = 0.5  # at this probability lies the edge that the zone would have without dispersion
_SAMPLE_SIZE = 10_000  # about this many pixels of each image decide the colour scales


@dataclass(frozen=True)
class Layer:
    """The colours of one image on a map."""

    image: str  # the image's name
    colours: Colormap
    scale: Normalize
    label: str | None = None  # for its colour bar; without one it has none
    classes: tuple[str, ...] = ()  # the names of the values 0, 1, 2 and so on, if the image holds classes

    @property
    def ticks(self) -> dict[float, str]:
        """Return the values that are marked on the colour bar, with their texts."""
        if self.classes:
            return {float(number): name for number, name in enumerate(self.classes)}
        return {float(level): level_text(level) for level in round_levels(self.scale)}

    @property
    def contour_levels(self) -> list[float]:
        """Return the round levels, without those at the ends, where a contour would trace a plateau's noise."""
        return [float(level) for level in round_levels(self.scale) if 0.02 < self.scale(level) < 0.98]

    def clipped(self, images: Images) -> np.ndarray:
        """Return the layer's image, with the values below its scale raised to the scale's lower end."""
        return np.asarray(np.maximum(images[self.image], ends(self.scale)[0]))


@dataclass(frozen=True)
class Legend:
    """The content of one map."""

    title: str
    layers: list[Layer]
    has_contours: bool = False  # of the first layer
    has_directions: bool = False
    is_of_solute: bool = False  # if so, the pipes take the first layer's colours too

    @property
    def outline_levels(self) -> list[float]:
        """Return the levels at which a line outlines a capture zone, or none for any other map."""
        return [_EDGE_OF_CAPTURE] if self.layers[0].image.startswith(capture_field("")) else []


def sample_values(frames: Iterable[Images]) -> Images:
    """Return a sample of the values in each kind of image, which includes their extremes."""
    samples: dict[str, list[np.ndarray]] = {}
    for images in frames:
        for name, image in images.items():
            if (known := image[np.isfinite(image)]).size:
                samples.setdefault(name, []).extend(
                    [known[:: 1 + image.size // _SAMPLE_SIZE], known[[known.argmin(), known.argmax()]]]
                )
    return {name: np.concatenate(parts) for name, parts in samples.items()}


def with_pipe_values(images: Images, snapshot: Snapshot) -> Images:
    """Return some images with the concentrations in the pipes added, for a colour scale that both share."""
    if snapshot.pipes and CONCENTRATION in images:
        return images | {CONCENTRATION: np.append(images[CONCENTRATION], snapshot.pipes.values[CONCENTRATION])}
    return images


def choose_legends(scene: Scene, samples: Images) -> list[Legend]:
    """Return the maps that show the sampled images."""
    unit, potential, legends = scene.shown.unit, scene.potential, []
    dry = [Layer(DRY, ListedColormap([DRY_COLOUR]), Normalize(0, 1))] if DRY in samples else []
    if potential in samples:
        legends.append(Legend(potential, [potential_layer(scene, samples[potential]), *dry], has_contours=True))
        if CHANGE in samples and np.abs(samples[CHANGE]).max() > ROUND_OFF * np.abs(samples[potential]).max():
            scale = spread_scale(np.append(samples[CHANGE], -samples[CHANGE]))  # zero is white
            layer = Layer(CHANGE, colormaps["RdBu"], scale, axis_label("change since the start", unit(potential)))
            legends.append(Legend(f"change of {potential}", [layer, *dry], has_contours=True))
    speeds = [
        Layer(
            f"|{name}|", ListedColormap(colours), speed_scale(samples[f"|{name}|"]), axis_label(f"|{name}|", unit(name))
        )
        for name, colours in zip(scene.flows, _SPEED_COLOURS, strict=False)
        if f"|{name}|" in samples
    ]
    if speeds:
        legends.append(Legend("flow", [*speeds, *dry], has_directions=True))
    if (name := "saturated_thickness") in samples or dry:
        colours = ListedColormap(colormaps["Blues"](np.linspace(0.15, 1)))
        scale = Normalize(0, samples[name].max() if name in samples else 1)
        layer = Layer(name, colours, scale, axis_label("saturated thickness", unit(name)))
        legends.append(Legend("saturated thickness", [layer, *dry]))
    if "regime" in samples:
        colours = ListedColormap(list(_REGIME_COLOURS.values()))
        layer = Layer("regime", colours, Normalize(-0.5, 2.5), "", tuple(_REGIME_COLOURS))
        legends.append(Legend("flow regime", [layer, *dry]))
    solutes = [name for name in scene.solutes if name in samples and samples[name].any()]
    return legends + [
        Legend(name, [solute_layer(scene, name, samples[name]), *dry], is_of_solute=True) for name in solutes
    ]


def solute_layer(scene: Scene, name: str, sample: np.ndarray) -> Layer:
    """Return the layer of one of the transport's fields, with colours that suit this sample of it."""
    label = axis_label(name.replace("_", " "), scene.shown.unit(name))
    if name == AGE:
        return Layer(name, colormaps["cividis"], spread_scale(sample), label)
    if name in (CONCENTRATION, IMMOBILE_CONCENTRATION):
        return Layer(name, _PLUME_COLOURS, Normalize(0, sample.max() or 1.0), label)
    return Layer(name, _CAPTURE_COLOURS, Normalize(0, 1), "probability of capture")


def potential_layer(scene: Scene, sample: np.ndarray) -> Layer:
    """Return the layer of the head or pressure, with colours that are spread over this sample of it."""
    label = axis_label(scene.potential, scene.shown.unit(scene.potential))
    return Layer(scene.potential, colormaps["viridis"], spread_scale(sample), label)
