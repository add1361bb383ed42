"""Evenly spaced streamlines over an image of vectors. Points are complex numbers: the column, and the row."""

import math

import numpy as np

_SPACING = 22  # pixels between seeds
_NEAREST = 15  # lines share no square of this size
_STEP = 3
_SHORTEST = 24  # steps
_ARROW = 6 * np.array([np.exp(2.7j), 0, np.exp(-2.7j), np.nan])


def streamlines(flow: np.ndarray) -> np.ndarray:
    """One line that breaks at NaN, arrowheads included.

    They follow the direction alone, so that they pass from a conduit into a matrix that is a million times slower.
    """
    speed = np.abs(flow)
    moving = speed > 1e-12 * speed.max(initial=0)
    rows, columns = (np.arange(_SPACING / 2, size, _SPACING) for size in flow.shape)
    seeds = (columns + 1j * rows[:, None]).ravel()
    paths = _trace(np.divide(flow, speed, out=np.zeros_like(flow), where=moving), seeds)
    known = np.isfinite(paths)
    places = np.where(known, paths, 0) / _NEAREST
    squares = places.imag.astype(int) * flow.shape[1] + places.real.astype(int)
    taken, centre, parts = np.zeros(squares.max() + 1, dtype=bool), paths.shape[1] // 2, [np.zeros(0, complex)]
    # The longest go first, and the others end where they come near one.
    for seed in np.argsort(-known.sum(axis=1), kind="stable"):
        blocked = np.flatnonzero(taken[squares[seed]] | ~known[seed])
        kept = slice(blocked[blocked <= centre].max(initial=-1) + 1, blocked[blocked >= centre].min(initial=2 * centre))
        if (path := paths[seed, kept]).size >= _SHORTEST:
            taken[squares[seed, kept]] = True
            before, tip = path[path.size // 2 :][:2]
            parts += [path[::2], np.array([np.nan]), tip + _ARROW * (tip - before) / _STEP]
    return np.concatenate(parts)


def _trace(direction: np.ndarray, seeds: np.ndarray) -> np.ndarray:
    """A row for each seed, which stands in its middle; by the midpoint rule, and NaN beyond where the flow ends."""
    reach = _STEP + 1
    padded = np.pad(direction, reach)

    def step(points: np.ndarray) -> np.ndarray:
        return np.asarray(padded[(points.imag + reach).astype(int), (points.real + reach).astype(int)] * lengths)

    paths = np.full((math.ceil(1.2 * max(direction.shape) / _STEP), 2 * seeds.size), np.nan, dtype=complex)
    live, points, lengths = np.arange(2 * seeds.size), np.tile(seeds, 2), np.repeat([-_STEP, _STEP], seeds.size)
    last = step(points)
    for row in paths:
        first = step(points)
        middle = step(points + first / 2)
        going = ((first * last.conj()).real > 0) & ((middle * first.conj()).real > 0)  # at a well it turns round
        row[live[going]] = points[going]
        live, points, lengths, last = live[going], (points + middle)[going], lengths[going], middle[going]
    return np.vstack([paths[:0:-1, : seeds.size], paths[:, seeds.size :]]).T
