"""A hybridised system with a network of pipes.

Each link's flow is eliminated here. That leaves a conductance between its two nodes, whose potentials are further
walls of the rock's system, after those of the lumped nodes. A link may also end at a well or a pump.
"""

from dataclasses import replace

import numpy as np

from darcyx.models.protocol import PipeEquations
from darcyx.numerics.appended import AppendedSystem
from darcyx.numerics.hybrid import HybridSystem
from darcyx.numerics.system import EPSILON, Defect, RockSystem

_NOISE = 8 * EPSILON  # of the potentials, which a wide link turns into a flow


class PipedSystem(AppendedSystem, RockSystem):
    _rock: HybridSystem

    def __init__(self, rock: HybridSystem, pipes: PipeEquations) -> None:
        super().__init__(rock, pipes.values)
        self._pipes, self._conductances = pipes, np.zeros(pipes.flows.size)

    def _split(self, vector: np.ndarray) -> list[np.ndarray]:
        """The entries of the nodes, and those of the links."""
        return np.split(self._shared(vector), [self._pipes.held.size])

    @property
    def evolving(self) -> np.ndarray:
        return np.append(self._rock.evolving, np.zeros(self.size - self._rock.size, dtype=bool))

    def begin(self, x: np.ndarray, reference: np.ndarray, inverse_step: float) -> None:
        self.inverse_step, self._values[:] = inverse_step, self._shared(x)
        self._pipes.begin()
        self._put(x, self._values)
        self._rock.begin(x[self._fields], reference[self._fields], inverse_step)

    def residual(self, x: np.ndarray, out: np.ndarray) -> None:
        self.residual_beside_walls(x, out, np.empty(0))

    def residual_beside_walls(self, x: np.ndarray, out: np.ndarray, walls: np.ndarray) -> np.ndarray:
        pipes = self._pipes
        self._values[:] = self._shared(x)
        into_rock = self._rock.residual_beside_walls(
            x[self._fields], out[self._fields], np.append(walls, pipes.potentials)
        )
        from_lumped, from_nodes = np.split(into_rock + pipes.imbalances(), [walls.size])
        self._put(out, from_nodes * ~pipes.held, pipes.misfits())
        return from_lumped

    def set_springs(self, springs: np.ndarray) -> None:
        self._rock.set_springs(springs)

    def linearize(self, fresh: bool, change: float) -> None:
        self._conductances = self._pipes.conductances(fresh)
        self._rock.set_conductances(self._conductances)
        self._rock.linearize(fresh, change)

    def solve(self, residual: np.ndarray, update: np.ndarray, accuracy: float) -> None:
        self.solve_beside_walls(residual, update, accuracy, np.empty(0))

    def solve_beside_walls(
        self, residual: np.ndarray, update: np.ndarray, accuracy: float, at_walls: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        (imbalances, misfits), (starts, ends) = self._split(residual), self._pipes.walls_of_links.T
        right = np.append(at_walls, imbalances) - self._pipes.outflows(self._conductances * misfits)
        walls, into_rock = self._rock.solve_beside_walls(residual[self._fields], update[self._fields], accuracy, right)
        count, flows = at_walls.size, self._conductances * (misfits + (walls[starts] - walls[ends]))
        self._put(update, walls[count:], flows)
        return walls[:count], (into_rock + self._pipes.outflows(flows))[:count]

    def restrain(self, x: np.ndarray, point: np.ndarray, walls: np.ndarray) -> None:
        self._rock.restrain(x[self._fields], point[self._fields], np.append(walls, self._split(point)[0]))

    def defect(self, x: np.ndarray, residual: np.ndarray) -> Defect:
        rock, (imbalances, misfits) = self._rock.defect(x[self._fields], residual[self._fields]), self._split(residual)
        flows, misfit = np.abs(self._pipes.flows), np.abs(misfits).max()
        return replace(
            rock,
            local=rock.local + np.abs(imbalances).sum(),
            net=rock.net + imbalances.sum(),
            round_off=rock.round_off + 2 * EPSILON * (flows.sum() + self._noise().sum()),
            largest_flow=max(rock.largest_flow, flows.max()),
            law=max(rock.law or 0.0, misfit / (self._rock.largest_potential(x) or misfit or 1.0)),
        )

    def _noise(self) -> np.ndarray:
        """Return the flow in each link that the last digits of its potentials drive."""
        potentials = np.abs(self._pipes.walls()[self._pipes.walls_of_links]).max(axis=1)
        return np.asarray(_NOISE * self._conductances * potentials)

    def change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        changes, (potentials, flows), (rises, steps) = super().change(x, update), self._split(x), self._split(update)
        step, rise = (np.abs(steps) - self._noise()).max(initial=0), np.abs(rises).max()
        changes[0] = max(changes[0], step / max(np.abs(flows).max(), self._rock.largest_flow(x), step, 1e-300))
        changes[1] = max(
            changes[1], rise / max(np.abs(potentials).max(), self._rock.largest_potential(x), rise, 1e-300)
        )
        return changes

    def slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        return super().slope(residual, update) + float(self._split(residual)[1] @ self._split(update)[1])
