"""A system that appends a few unknowns to those of another one. The first rank owns them, and all ranks know them."""

import numpy as np

from darcyx.numerics.systems.system import MeshSystem, System


class AppendedSystem(System):
    """Wraps the system `inner`, and appends the entries of the model's array `values` to its state vector."""

    def __init__(self, inner: MeshSystem, values: np.ndarray) -> None:
        super().__init__(inner.model)
        self._inner, self._values = inner, values
        self.solver, self.regularization = inner.solver, inner.regularization
        self._is_first_rank = self.comm.rank == 0
        self.size = inner.size + values.size * self._is_first_rank
        self._fields, self._own = slice(inner.size), slice(inner.size, self.size)

    def _read_appended(self, vector: np.ndarray) -> np.ndarray:
        """Return the appended entries of a vector, on every rank."""
        is_owner = self._is_first_rank
        part = vector[self._own].reshape(self._values.shape).copy() if is_owner else np.empty_like(self._values)
        if self.comm.size > 1:
            self.comm.Bcast(part)
        return part

    def _write_appended(self, vector: np.ndarray, *parts: np.ndarray) -> None:
        """Write these arrays, one after another, into the appended entries of a vector."""
        if self._is_first_rank:
            vector[self._own] = np.concatenate(parts, axis=None)

    def read(self) -> np.ndarray:
        return np.append(self._inner.read(), self._values.ravel()[: self.size - self._inner.size])

    def write(self, x: np.ndarray) -> None:
        self._inner.write(x[self._fields])
        self._values[:] = self._read_appended(x)

    def relative_change(self, x: np.ndarray, update: np.ndarray) -> np.ndarray:
        return self._inner.relative_change(x[self._fields], update[self._fields])

    def energy_slope(self, residual: np.ndarray, update: np.ndarray) -> float:
        return self._inner.energy_slope(residual[self._fields], update[self._fields])

    def update_switches(self, may_open: bool) -> bool:
        return self._inner.update_switches(may_open)

    def watch(self, cells: np.ndarray) -> None:
        self._inner.watch(cells)

    def copy_state_from(self, other: System) -> None:
        assert isinstance(other, AppendedSystem)
        self._inner.copy_state_from(other._inner)

    def close(self) -> None:
        self._inner.close()
