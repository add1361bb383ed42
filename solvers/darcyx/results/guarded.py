"""Adding to an HDF5 file without risk to what it holds. HDF5 itself does not survive a kill or a full disk."""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any


class _Deferring(io.RawIOBase):
    """Writes beyond the file's old end go to the disk at once. The few before it wait until those have succeeded."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor, self._position = descriptor, 0
        self._old_size = self._size = os.fstat(descriptor).st_size
        self._waiting: list[tuple[int, bytes]] = []
        self._failure: OSError | None = None

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._size}[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def readinto(self, target: Any) -> int:
        start, count = self._position, len(target)
        content = bytearray(os.pread(self._descriptor, count, start).ljust(count, b"\0"))
        for place, data in self._waiting:
            low, high = max(place, start), min(place + len(data), start + count)
            if low < high:
                content[low - start : high - start] = data[low - place : high - place]
        memoryview(target)[:] = content
        self._position += count
        return count

    def write(self, source: Any) -> int:
        start, data = self._position, bytes(source)
        early = data[: max(self._old_size - start, 0)]
        self._waiting.append((start, early))
        try:
            self._store(start + len(early), data[len(early) :])
        except OSError as error:  # HDF5 is not told, and may read it back
            self._failure = error
            self._waiting.append((start, data))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def _store(self, place: int, data: bytes) -> None:
        while data:
            done = os.pwrite(self._descriptor, data, place)
            place, data = place + done, data[done:]

    def commit(self) -> None:
        if self._failure:
            os.ftruncate(self._descriptor, self._old_size)
            raise self._failure
        os.ftruncate(self._descriptor, max(self._size, self._old_size))
        for place, data in self._waiting:
            self._store(place, data)


@contextmanager
def extended(path: Path) -> Iterator[Any]:
    """The HDF5 file, made if need be. The changes take effect together at the end, or not at all."""
    import h5py

    descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
    try:
        stream = _Deferring(descriptor)
        with h5py.File(stream, "r+" if os.fstat(descriptor).st_size else "w") as file:
            yield file
        stream.commit()
    except OSError as error:
        raise OSError(error.errno, f"cannot write {path}: {error.strerror or error}") from None
    finally:
        os.close(descriptor)
