"""The order of work: waves of rows, after each of which the hosts exchange their results and the leader saves them."""

import hashlib
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np

from . import hosts
from .evaluation import Chunked, OneByOne
from .results import Results
from .store import Slabs, Store
from .tracing import array_bytes

_WAVE_ROWS = 2**18
_WAVE_BYTES = 2**26


def fingerprint_of(work: Chunked | OneByOne) -> bytes:
    """A hash of the function, its numbers, the grid and the labels; chunks, bands and devices are no part of it."""
    results = work.results
    form = [(variable.name, variable.axes, variable.dtype.name) for variable in results.variables]
    digest = hashlib.sha256(repr((results.grid.sizes, form, list(results.labels))).encode())
    for _, labels in results.labels.values():
        digest.update(array_bytes(labels))
    return hashlib.sha256(digest.digest() + (work.plan.fingerprint() if isinstance(work, Chunked) else b"")).digest()


def _wave_rows(results: Results) -> int:
    """The most rows to work on before the hosts exchange them; it bounds the memory beyond the result."""
    return max(min(_WAVE_ROWS, _WAVE_BYTES // max(results.row_bytes, 1)), jax.process_count())


def waves(results: Results) -> Iterator[np.ndarray]:
    """All rows, for a sweep with no store."""
    step = _wave_rows(results) if jax.process_count() > 1 else _WAVE_ROWS
    return (np.arange(start, min(start + step, results.count)) for start in range(0, results.count, step))


class Saved:
    """A store as all hosts see it: the leader alone reads and writes, so the others need no shared disk."""

    def __init__(self, path: Any, work: Chunked | OneByOne, fingerprint: bytes, chunk_size: int | None) -> None:
        self._results = results = work.results

        def open_store() -> bytes:
            wanted = max(results.count // 64, chunk_size or 256)
            rows = min(1 << wanted.bit_length() - 1, 2**14, _wave_rows(results))
            self._store = Store(path, results, fingerprint.hex(), rows)
            head = np.array([self._store.slabs.most, work.rows_in_flight * jax.process_count()], np.int64)
            return head.tobytes() + self._store.finished().tobytes()

        answer = hosts.from_leader(open_store)
        slab_rows, self._in_flight = np.frombuffer(answer[:16], np.int64).tolist()
        self._slabs = Slabs(tuple(results.calls.values()), slab_rows)
        self._finished = np.frombuffer(answer[16:], bool)
        self.rows_done = sum(self._load(slab) for slab in np.flatnonzero(self._finished).tolist())
        if self.rows_done and isinstance(work, Chunked) and any(p.calls_python for p in work.plan.programs()):
            warnings.warn("fn holds a Python callback, and the store cannot tell whether that changed.", stacklevel=3)

    def waves(self) -> Iterator[np.ndarray]:
        """The rows that are left, a few slabs at a time. Each wave is saved when the next is asked for."""
        left = np.flatnonzero(~self._finished).tolist()
        step = -(-2 * self._in_flight // len(self._slabs.rows(0)))
        for start in range(0, len(left), step):
            wave = left[start : start + step]
            yield np.concatenate([np.arange(rows.start, rows.stop) for rows in map(self._slabs.rows, wave)])
            hosts.from_leader(partial(self._save, wave))

    def _save(self, slabs: list[int]) -> None:
        for slab in slabs:
            self._store.write(slab)

    def _load(self, slab: int) -> int:
        rows = self._slabs.rows(slab)
        hosts.from_leader(lambda: self._store.read(slab))
        if jax.process_count() > 1:
            for array in self._results.arrays:
                part = array[rows.start : rows.stop]
                part[...] = np.frombuffer(hosts.from_leader(part.tobytes), array.dtype).reshape(part.shape)
        return len(rows)
