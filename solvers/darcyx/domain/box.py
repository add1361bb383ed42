"""Box meshes. Each rank makes its own share, in a numbering that does not depend on the number of ranks."""

import itertools
import math

import numpy as np

from darcyx.case.problem import Box

# Corners of a brick are numbered with x as the lowest bit; 4 is the centre of a crossed rectangle.
_TRIANGLES = {
    "right": [[0, 1, 3], [0, 2, 3]],
    "left": [[0, 1, 2], [1, 2, 3]],
    "crossed": [[0, 1, 4], [0, 2, 4], [1, 3, 4], [2, 3, 4]],
}
_TETRAHEDRA = [[0, a, a + b, 7] for a, b in itertools.permutations((1, 2, 4), 2)]


def cell_name(box: Box) -> str:
    return (("quadrilateral", "triangle"), ("hexahedron", "tetrahedron"))[len(box.cells) - 2][box.simplices]


def _pattern(box: Box) -> list[list[int]]:
    if not box.simplices:
        return [list(range(2 ** len(box.cells)))]
    return _TRIANGLES[box.diagonal] if len(box.cells) == 2 else _TETRAHEDRA


def cell_count(box: Box) -> int:
    return math.prod(box.cells) * len(_pattern(box))


def _share(count: int, rank: int, ranks: int) -> np.ndarray:
    return np.arange(count * rank // ranks, count * (rank + 1) // ranks)


def _bricks(box: Box, rank: int, ranks: int) -> tuple[np.ndarray, ...]:
    return np.unravel_index(_share(math.prod(box.cells), rank, ranks), box.cells, order="F")


def cells(box: Box, rank: int = 0, ranks: int = 1) -> np.ndarray:
    nodes = [count + 1 for count in box.cells]
    first = np.ravel_multi_index(_bricks(box, rank, ranks), nodes, order="F")
    offsets = np.ravel_multi_index(
        np.unravel_index(np.arange(2 ** len(nodes)), [2] * len(nodes), order="F"), nodes, order="F"
    )
    corners = first[:, None] + offsets
    if box.diagonal == "crossed":
        corners = np.column_stack([corners, math.prod(nodes) + _share(math.prod(box.cells), rank, ranks)])
    return corners[:, _pattern(box)].reshape(-1, len(_pattern(box)[0]))


def points(box: Box, rank: int = 0, ranks: int = 1) -> np.ndarray:
    """Measured from the lower corner."""
    nodes = [count + 1 for count in box.cells]
    corners = math.prod(nodes)
    numbers = _share(corners + (math.prod(box.cells) if box.diagonal == "crossed" else 0), rank, ranks)
    lattice = np.column_stack(np.unravel_index(numbers[numbers < corners], nodes, order="F"))
    centres = np.column_stack(np.unravel_index(numbers[numbers >= corners] - corners, box.cells, order="F")) + 0.5
    return np.asarray(np.vstack([lattice, centres]) / box.cells * np.subtract(box.upper, box.lower))


def owners(box: Box, rank: int, ranks: int) -> np.ndarray:
    """The rank for each cell of this share: blocks that are as near to cubes as the count of ranks allows."""
    blocks, left = np.ones(len(box.cells), dtype=int), ranks
    while left > 1:
        prime = next(n for n in range(2, left + 1) if left % n == 0)
        blocks[blocks.size - 1 - np.argmax((box.cells / blocks)[::-1])] *= prime
        left //= prime
    place = [
        index * parts // count for index, parts, count in zip(_bricks(box, rank, ranks), blocks, box.cells, strict=True)
    ]
    return np.repeat(np.ravel_multi_index(place, tuple(blocks), order="F"), len(_pattern(box))).astype(np.int32)
