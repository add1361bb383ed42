"""The adjoint of a reported flow or head, which says how much an error at each place changes that output.

The flow equations are self-adjoint, or nearly so under a water table. So the adjoint of a head is the response to a
unit source at its place, and that of a flow is the response to a unit rise of the head that drives it. Each takes one
solve with the run's Jacobian, which includes the wellbores and the pipes.
"""

import numpy as np

from darcyx.assembly.parallel import largest
from darcyx.models.discretisations.mixed.base import MixedModel
from darcyx.numerics.time.loop import TimeLoop
from darcyx.results.errors.reported import Reported
from darcyx.results.probes import Probes

_SOLVE_ACCURACY = 1e-3  # an adjoint only weighs the errors, so it can be rough
_SMALL_CHANGE = 1e-6  # a change of the potential, relative to its size, to which the equations respond linearly


class Adjoints:
    """Solves for adjoints at the present state of a time loop. It leaves other values in the model's unknowns."""

    def __init__(self, model: MixedModel, loop: TimeLoop, probes: Probes) -> None:
        self._model, self._system, self._probes, self._state = model, loop.newton.system, probes, loop.state
        self._pipe_nodes = {end.name: end.node for end in model.problem.pipe_ends}
        self._small_potential = _SMALL_CHANGE * (self._largest_trace(loop.state) or 1.0)

    def _largest_trace(self, x: np.ndarray) -> float:
        return largest(self._system.comm, np.append(np.abs(x[self._system.blocks[1]]), 0))

    def linearize(self, elapsed: float) -> None:
        """Make the Jacobian that of one step over this time, since errors from all that time reach the outputs."""
        x = self._state.copy()
        self._system.begin(x, self._state, 1 / elapsed)
        self._system.residual(x, np.empty_like(x))
        self._system.linearize(is_first=False, change=1.0)

    def write_small_step(self, output: Reported) -> float:
        """Write the state plus a small multiple of an output's adjoint into the model, and return that multiple.

        Any field's change from the state, divided by it, is then that of the adjoint. It is zero if there is no
        adjoint.
        """
        is_head = output.kind == "head" or output.is_probe  # the flow in a pipe has the errors of the heads along it
        adjoint = self._of_head(output.name, output.is_probe) if is_head else self._of_flow(output.name)
        size = self._largest_trace(adjoint)
        multiple = self._small_potential / size if size else 0.0
        self._system.write(self._state + multiple * adjoint)
        return multiple

    def _of_head(self, name: str, is_probe: bool) -> np.ndarray:
        """Return the adjoint of the potential at a probe, or else in a well, a vessel or an end of a pipe."""
        model, probes = self._model, self._model.problem.probes
        self._system.write(np.zeros_like(self._state))
        number = next((number for number, probe in enumerate(probes) if is_probe and probe.name == name), None)
        if number is None:
            self._set_at_node(name, when_fixed=False)
        elif well := probes[number].well:
            self._set_at_node(well, when_fixed=False)
        elif (in_pipe := probes[number].in_pipe) and model.pipes:
            model.pipes.potentials[in_pipe[0]] = not model.pipes.is_fixed[in_pipe[0]]
        else:
            cells = self._probes.porous.cells[self._probes.porous.numbers == number]
            model.states[cells] = 1 / (model.domain.comm.allreduce(cells.size) * model.states.shape[1])
        return self._solved(self._system.read())

    def _of_flow(self, name: str) -> np.ndarray:
        """Return the adjoint of the inflow of a boundary or a well. It is zero if that inflow is given."""
        model, system, state, small_potential = self._model, self._system, self._state, self._small_potential
        system.write(state)
        rows = model.load_of_unit_rise(name)
        system.write(np.zeros_like(state))
        self._set_at_node(name, when_fixed=True)
        rise = system.read()
        model.cell.rows[:] = rows
        load = system.read() - rise
        if model.domain.any(rise):  # the given potential of a node is an entry of the state, which no solve changes
            before, after = np.empty((2, state.size))
            system.residual(state + small_potential * rise, after)
            system.residual(state, before)
            load -= (after - before) / small_potential
        return rise + self._solved(load)

    def _set_at_node(self, name: str, when_fixed: bool) -> None:
        """Write a one as the potential of a lumped node or a pipe's end, if that potential is given or is not."""
        nodes, pipes = self._model.nodes, self._model.pipes
        if any(node.name == name for node in nodes.members):
            nodes.values[0, nodes.number(name)] = nodes.is_fixed[nodes.number(name)] == when_fixed
        elif pipes and (node := self._pipe_nodes.get(name)) is not None:
            pipes.potentials[node] = pipes.is_fixed[node] == when_fixed

    def _solved(self, load: np.ndarray) -> np.ndarray:
        response = np.zeros_like(load)
        if self._model.domain.any(load):
            self._system.write(self._state)
            self._system.solve(load, response, _SOLVE_ACCURACY)
        return response
