"""Colour scales that show the interesting part of a field, and the round numbers that label them."""

import numpy as np
from matplotlib.colors import FuncNorm, LogNorm, Normalize
from matplotlib.ticker import MaxNLocator

ROUND_OFF = 1e-10  # relative differences of the head or pressure below this are round-off
MIN_SPEED = 1e-18  # m/s, a nanometre in 30 years
_LEVELS = 10  # the number of intervals between contours
_NARROW_SHARE = 0.25  # a scale is uneven if three fifths of the area lie within this share of the range
_BINS = 1000
_MAX_MAGNIFICATION = 30  # a plateau gets no more colours than this many times its share of the range
_LINEAR_SHARE = 0.3  # the weight of a linear scale in an uneven one, which keeps some colours for the extremes


def spread_scale(sample: np.ndarray) -> Normalize:
    """Return a colour scale for values that were sampled evenly over a map.

    It is linear, unless most of the map would then have one colour. In that case, each range of values gets colours
    roughly in proportion to the area that it covers.
    """
    lowest, highest = sample.min(), sample.max()
    if highest - lowest <= ROUND_OFF * np.abs(sample).max():
        margin = 0.01 * abs(highest) or 1.0
        return Normalize(lowest - margin, highest + margin)
    if np.ptp(np.quantile(sample, [0.2, 0.8])) > _NARROW_SHARE * (highest - lowest):
        return Normalize(lowest, highest)
    counts, edges = np.histogram(sample, _BINS)
    weights = _LINEAR_SHARE + (1 - _LINEAR_SHARE) * np.minimum(counts / counts.mean(), _MAX_MAGNIFICATION)
    shares = np.append(0, weights.cumsum()) / weights.sum()
    return FuncNorm((lambda x: np.interp(x, edges, shares), lambda x: np.interp(x, shares, edges)), lowest, highest)


def speed_scale(sample: np.ndarray) -> Normalize:
    """Return a colour scale for speeds, which is logarithmic if they span orders of magnitude."""
    highest = max(sample.max(), MIN_SPEED)
    moving = sample[sample > MIN_SPEED]  # a run that starts at rest has a whole frame of zeros
    if moving.size and highest > 30 * np.quantile(moving, 0.2):
        return LogNorm(max(np.quantile(moving, 0.01), 1e-6 * highest), highest)
    return Normalize(0, highest)


def ends(scale: Normalize) -> tuple[float, float]:
    """Return the lowest and the highest value of a scale."""
    assert scale.vmin is not None and scale.vmax is not None
    return scale.vmin, scale.vmax


def round_levels(scale: Normalize) -> np.ndarray:
    """Return round numbers within a scale, whose colours are about evenly spaced."""
    lowest, highest = ends(scale)
    if isinstance(scale, FuncNorm):
        values = np.asarray(scale.inverse(np.linspace(0, 1, _LEVELS + 1)))
        steps = 10 ** np.floor(np.log10(np.minimum(np.diff(values)[:-1], np.diff(values)[1:])))
        levels = np.unique(np.round(values[1:-1] / steps) * steps)
    elif isinstance(scale, LogNorm) and highest > 10 * lowest:
        decades = 10.0 ** np.arange(np.floor(np.log10(lowest)), np.log10(highest))
        levels = np.outer(decades, [1] if highest > 300 * lowest else [1, 2, 5]).ravel()
    else:
        levels = np.asarray(MaxNLocator(_LEVELS, steps=[1, 2, 2.5, 5, 10]).tick_values(lowest, highest), float)
    return np.asarray(levels[(levels >= lowest) & (levels <= highest)])


def level_text(level: float) -> str:
    """Return a round number in its shortest form."""
    plain = f"{level + 0.0:.10g}"  # the sum turns -0 into 0
    scientific = np.format_float_scientific(float(plain), 9, trim="-", exp_digits=1).replace("+", "")
    return (scientific if len(scientific) + 1 < len(plain) else plain).replace("-", "−")
