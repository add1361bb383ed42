"""Arrays that are spread over the ranks in consecutive blocks of rows, and the exchange of the rows that each rank
needs.
"""

import dolfinx
import numpy as np
from mpi4py import MPI

from darcyx.formats.meshes.mesh_data import connected_components


def even_share(count: int, rank: int, ranks: int) -> slice:
    """Return the rows that one rank holds if `count` rows are divided evenly among the ranks."""
    return slice(count * rank // ranks, count * (rank + 1) // ranks)


class RowExchange:
    """Exchanges the rows of an array between ranks.

    This rank stores the next `stored_count` rows of the array, and needs the rows `wanted`, wherever they are.
    """

    def __init__(self, comm: MPI.Comm, stored_count: int, wanted: np.ndarray) -> None:
        ends = np.cumsum(comm.allgather(stored_count))
        first = ends[comm.rank] - stored_count
        is_here = (wanted >= first) & (wanted < first + stored_count)
        ghosts = np.unique(wanted[~is_here]).astype(np.int64)
        owners = np.searchsorted(ends, ghosts, side="right").astype(np.int32)
        self._stored_count = stored_count
        self._numbering = dolfinx.common.IndexMap(comm, stored_count, ghosts, owners, 1203)
        self._places = np.where(is_here, wanted - first, stored_count + np.searchsorted(ghosts, wanted))

    def fetch(self, share: np.ndarray) -> np.ndarray:
        """Return the wanted rows, given this rank's block.

        A rank that stores none must give an empty array of the same type and width.
        """
        vector, table = self._exchange_table(share)
        table[: self._stored_count] = share
        vector.scatter_forward()
        return np.asarray(table[self._places], dtype=share.dtype)

    def return_to_owners(self, rows: np.ndarray) -> np.ndarray:
        """Return this rank's block, given each rank's values for its wanted rows. Values for the same row add up."""
        vector, table = self._exchange_table(rows)
        np.add.at(table, self._places, rows)
        vector.scatter_reverse(dolfinx.la.InsertMode.add)
        return np.array(table[: self._stored_count], dtype=rows.dtype)

    def _exchange_table(self, like: np.ndarray) -> tuple[dolfinx.la.Vector, np.ndarray]:
        kind = np.float64 if like.dtype.kind == "f" else np.int64
        vector = dolfinx.la.vector(self._numbering, int(np.prod(like.shape[1:])), kind)
        return vector, vector.array.reshape(-1, *like.shape[1:])


def rows_from_root(comm: MPI.Comm, whole: np.ndarray | None, wanted: np.ndarray | None = None) -> np.ndarray:
    """Return the wanted rows of an array that only rank 0 has, or else this rank's even share of them."""
    if comm.size == 1:
        assert whole is not None
        return whole if wanted is None else np.asarray(whole[wanted])
    count, empty = comm.bcast(None if whole is None else (len(whole), whole[:0]))
    share, even = empty if whole is None else whole, even_share(count, comm.rank, comm.size)
    return RowExchange(comm, len(share), np.arange(even.start, even.stop) if wanted is None else wanted).fetch(share)


def joined_labels(comm: MPI.Comm, count: int, numbering: dolfinx.common.IndexMap, labels: np.ndarray) -> np.ndarray:
    """Return the global number of each connected body on this rank, where bodies that share a ghost entry are one.

    This rank has found `count` bodies, and has the label of one for each local entry of the index map `numbering`.
    """
    counts = comm.allgather(count)
    first = sum(counts[: comm.rank])
    owners = dolfinx.la.vector(numbering, dtype=np.int64)
    owners.array[:] = labels + first
    owners.scatter_forward()
    ghosts = slice(numbering.size_local, None)
    same = np.unique(np.column_stack([labels[ghosts] + first, owners.array[ghosts]]), axis=0)
    return connected_components(sum(counts), np.vstack(comm.allgather(same)))[1][first : first + count]
