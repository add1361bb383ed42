"""A system with a few further unknowns that every rank knows. They follow the rock's, on the first rank."""

import numpy as np

from darcyx.numerics.system import RockSystem, System


class AppendedSystem(System):
    """`values` is the model's array of them. What does not concern them is left to the rock's system."""

    def __init__(self, rock: RockSystem, values: np.ndarray) -> None:
        super().__init__(rock.model)
        self._rock, self._values = rock, values
        self.solver, self.best_evaluation = rock.solver, rock.best_evaluation
        self.restrains = rock.restrains
        self._is_first = self.comm.rank == 0
        self._fields, self._own = slice(rock.size), slice(rock.size, None)
        self.size = rock.size + values.size * self._is_first

    def _shared(self, vector: np.ndarray) -> np.ndarray:
        """Their part of a vector, on every rank."""
        part = vector[self._own].reshape(self._values.shape).copy() if self._is_first else np.empty_like(self._values)
        if self.comm.size > 1:
            self.comm.Bcast(part)
        return part

    def _put(self, vector: np.ndarray, *parts: np.ndarray) -> None:
        if self._is_first:
            vector[self._own] = np.concatenate(parts, axis=None)

    def read(self) -> np.ndarray:
        return np.append(self._rock.read(), self._values.ravel()[: self.size - self._rock.size])

    def write(self, x: np.ndarray) -> None:
        self._rock.write(x[self._fields])
        self._values[:] = self._shared(x)

    def follow(self, other: System) -> None:
        assert isinstance(other, AppendedSystem)
        self._rock.follow(other._rock)

    def can_start_from(self, reference: np.ndarray, last: np.ndarray) -> bool:
        return self._rock.can_start_from(reference[self._fields], last[self._fields])

    def revise(self, may_open: bool) -> bool:
        return self._rock.revise(may_open)

    def change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        return self._rock.change(x[self._fields], update[self._fields])

    def slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        return self._rock.slope(residual[self._fields], update[self._fields])

    def watch(self, cells: np.ndarray) -> None:
        self._rock.watch(cells)

    def cautions(self) -> list[str]:
        return self._rock.cautions()

    def forget_failure(self) -> None:
        self._rock.forget_failure()

    def use_safe_form(self, safe: bool) -> bool:
        return self._rock.use_safe_form(safe)

    def rescale(self, fresh: bool, change: float) -> bool:
        return self._rock.rescale(fresh, change)

    def highest_rise(self, depths: np.ndarray) -> np.ndarray:
        return self._rock.highest_rise(depths)

    def heads_around_walls(self) -> np.ndarray:
        return self._rock.heads_around_walls()

    def first_pace(self) -> float:
        return self._rock.first_pace()

    def close(self) -> None:
        self._rock.close()
