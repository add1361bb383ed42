"""A sheet of maps as a Matplotlib figure, for users to work on."""

from typing import Any

import matplotlib
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import LinearSegmentedColormap, ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure

from darcyx.results.plots.sheet import Sheet

_DPI = 110
_STYLE: Any = {
    "font.size": 9,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-3, 7),
}


@matplotlib.rc_context(_STYLE)
def matplotlib_figure(sheet: Sheet) -> Figure:
    heights = [row[0].height / _DPI for row in sheet.rows]
    figure = Figure((sheet.columns * sheet.width / _DPI, sum(heights)), dpi=_DPI, layout="compressed")
    FigureCanvasAgg(figure)
    grid = figure.subplots(len(heights), sheet.columns, squeeze=False, height_ratios=heights)
    for axes, panel in zip(grid.flat, sheet.panels, strict=True):
        assert panel.shading is not None
        bar, colours = panel.shading.bar, panel.shading.colours
        image = axes.imshow(
            panel.shading.values,
            ListedColormap(colours) if bar.names else LinearSegmentedColormap.from_list("", colours),
            (LogNorm if bar.log else Normalize)(bar.low, bar.high),
            origin="lower",
            extent=(panel.x.low, panel.x.high, panel.y.low, panel.y.high),
            aspect="equal" if panel.to_scale else "auto",
            interpolation="nearest",
        )
        drawn = figure.colorbar(image, label=bar.label)
        if bar.names:
            drawn.set_ticks(list(bar.names), labels=list(bar.names.values()))
        axes.set_autoscale_on(False)
        for curve in panel.curves:
            axes.plot(curve.x, curve.y, color=curve.colour, linewidth=0.7)
        axes.set(title=panel.title, xlabel=panel.x.label, ylabel=panel.y.label)
        axes.locator_params(nbins=5)
    return figure
