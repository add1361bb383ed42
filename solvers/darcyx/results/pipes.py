"""The output fields of a pipe network, and the warning about pipes that are not full."""

import numpy as np

from darcyx.models.discretisations.model import Model
from darcyx.results.vtu import PIPES_PART, Piece


def pipe_piece(model: Model, solutes: dict[str, np.ndarray]) -> Piece:
    """Return all links as a piece of the fields, on the first rank. `solutes` has further fields of the links.

    `rate` is the flow along a link, and `velocity` its mean speed.
    """
    pipes, domain, name = model.pipes, model.domain, model.problem.physics.potential
    assert pipes is not None
    network, rates = pipes.network, pipes.flows[: len(pipes.links)] * domain.thickness
    values = {
        name: pipes.fields(pipes.links)[name].mean(axis=1),
        "rate": rates,
        "velocity": (rates / (np.pi * pipes.diameters**2 / 4) / network.lengths)[:, None] * network.spans,
        "diameter": pipes.diameters,
        "reynolds": pipes.reynolds,
    } | solutes
    points, own = network.points.copy(), slice(None if domain.comm.rank == 0 else 0)
    points[:, domain.dimension :] = domain.origin[domain.dimension :]  # in the plane of a plan view
    values = {name: array[own] for name, array in values.items()}
    return Piece(PIPES_PART, "line", points, pipes.links[own].astype(np.int32), values, on_points=False)


def unfilled_pipes(model: Model, time: float) -> str | None:
    """Return a warning if the head lies below the top of a pipe anywhere, and None otherwise."""
    pipes, name = model.pipes, model.problem.physics.potential
    if pipes is None or not pipes.network.has_heights or not (name == "head" or model.fluid.weight):
        return None
    network, values = pipes.network, pipes.fields(pipes.links)[name]
    levels = values if name == "head" else pipes.heights[pipes.links] + values / model.fluid.weight
    half_heights = pipes.diameters / 2 * np.linalg.norm(network.spans[:, :2], axis=1) / network.lengths
    gaps = pipes.heights[pipes.links] + half_heights[:, None] - levels
    if gaps.max() <= 1e-6 * pipes.diameters.max():
        return None
    node, share = pipes.links.flat[gaps.argmax()], np.average((gaps > 0).mean(axis=1), weights=network.lengths)
    return (
        f"pipes are taken as full, but {f'at t = {time:g} s ' * model.transient}the head lies below their roof along"
        f" {share:.0%} of their length, by {gaps.max():.3g} m at {network.place(network.points[node])}. A pipe that"
        " drains carries less"
    )
