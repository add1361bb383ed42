"""The state of a run's transport in the form that a checkpoint stores, which any number of ranks can read."""

from dataclasses import asdict

import numpy as np

from darcyx.assembly.parallel import largest
from darcyx.models.transport.waterways import WaterFlows
from darcyx.results.checkpoint import Saved
from darcyx.transport.run import TransportRun
from darcyx.transport.totals import Amounts
from darcyx.transport.tracer import Memory


def _slots(cells: np.ndarray) -> np.ndarray:
    """Return, for each of some cells, how often it has come before in the list."""
    order = np.argsort(cells, kind="stable")
    return np.asarray(np.argsort(order) - cells[order].searchsorted(cells))


def save(transport: TransportRun) -> Saved:
    """Return the present state of a transport. All ranks must call it."""
    saved = Saved({"saturated": transport.saturated[:, None]}, {}, {"density": transport.density, "tracers": []})
    for number, tracer in enumerate(transport.tracers.values()):
        model = tracer.model
        arrays = {"masses": tracer.loop.state, "shown": tracer.shown, "unlimited": tracer.unlimited}
        arrays |= {"capacities": model.stores.final[model.holders.owners]}
        arrays |= {"background": model.background[model.holders.owners]}
        for name, entries in arrays.items():
            saved.by_cell[f"{name}{number}"], saved.whole[f"{name}{number}"] = model.holders.split(entries)
        # JSON has no infinity, so the numbers of the memory go with the arrays.
        saved.whole[f"memory{number}"] = np.array(list(asdict(tracer.memory).values()))
        saved.whole[f"outflows{number}"] = tracer.in_outflows
        amounts = {"rates": asdict(tracer.rates), "totals": asdict(tracer.totals)}
        saved.numbers["tracers"].append(amounts | {"size": tracer.loop.clock.size})
    if water := transport.last_amounts:
        domain, cells = transport.setting.domain, transport.setting.ways.cells
        places = np.zeros((domain.cells.size, int(max(largest(domain.comm, _slots(cells)), 0)) + 1))
        places[cells, _slots(cells)] = water.places
        saved.by_cell.update(facets=water.facets, places=places)
        saved.whole.update(ends=water.ends, links=water.links)
    return saved


def restore(transport: TransportRun, saved: Saved, time: float) -> None:
    """Give a transport the state that it had at a time."""
    by_cell, whole = saved.by_cell, saved.whole
    transport.saturated, transport.density = by_cell["saturated"][:, 0], saved.numbers["density"]
    for number, (tracer, numbers) in enumerate(zip(transport.tracers.values(), saved.numbers["tracers"], strict=True)):
        model = tracer.model
        masses, tracer.shown, tracer.unlimited, capacities, background = (
            model.holders.merged(by_cell[f"{name}{number}"], whole[f"{name}{number}"])
            for name in ("masses", "shown", "unlimited", "capacities", "background")
        )
        model.stores.resume(capacities[model.holders.means])
        model.background = background[model.holders.means]
        tracer.loop.move_to(time, masses)
        tracer.memory, tracer.in_outflows = Memory(*whole[f"memory{number}"].tolist()), whole[f"outflows{number}"]
        tracer.rates, tracer.totals = (
            Amounts(**{name: np.array(values) for name, values in numbers[kind].items()})
            for kind in ("rates", "totals")
        )
        tracer.loop.clock.size = numbers["size"]
    if "facets" in by_cell:
        cells = transport.setting.ways.cells
        places = by_cell["places"][cells, _slots(cells)]
        transport.last_amounts = WaterFlows(by_cell["facets"], places, whole["ends"], whole["links"])
