"""A store as all hosts see it: the leader alone writes, so the others need no shared disk."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax
import numpy as np
import xarray
from xarray.backends import BackendArray, BackendEntrypoint
from xarray.core import indexing

from . import hosts
from .evaluation import Chunked, agree
from .fingerprint import Fingerprint
from .layout import ResultLayout
from .slabs import InMemory, require_room, slabs_of_shape
from .store import Store, StorePath, has_key, open_arrays, zarr

_SAMPLED_SLABS = 32
_SAMPLED_POINTS = 256


class Saved:
    """The store of a sweep, opened or made, with the slabs that it holds already."""

    def __init__(self, place: StorePath, work: Chunked, fingerprint: Fingerprint, slab_rows: int) -> None:
        self._place = place
        self._layout = layout = work.layout

        def open_store() -> list[np.ndarray]:
            self._store = store = Store(place, layout, fingerprint.digits, slab_rows)
            finished = store.marked()
            if fingerprint.contradicts(store.fingerprint):
                raise store.refusal("was made for another grid or function")
            if store.fingerprint != fingerprint.digits:
                finished[finished] = [bool(store.read(slab)) for slab in np.flatnonzero(finished).tolist()]
                _check_sample(store, work, np.flatnonzero(finished))
                if not finished.all():
                    store.adopt(fingerprint.digits)
            return [np.array(store.slabs.shape), finished]

        shape, self.finished = hosts.from_leader(open_store)
        self.slabs = slabs_of_shape(layout, tuple(shape.tolist()))
        self._copy = None
        if jax.process_count() > 1 and not self._is_seen_by_all():
            require_room(layout, "put the store where every host can read it")
            self._copy = None if hosts.is_leader() else InMemory(layout, self.slabs)
        if self.finished.any() and fingerprint.calls_python:
            warnings.warn("fn holds a Python callback, and the store cannot tell whether that changed.", stacklevel=3)

    def read(self) -> Iterator[tuple[int, list[np.ndarray]]]:
        """Each finished slab, with each variable's part of it. One that proves damaged is no longer finished."""
        for slab in np.flatnonzero(self.finished).tolist():
            parts = hosts.from_leader(partial(self._read, slab))
            if not parts:
                self.finished[slab] = False
                continue
            if self._copy is not None:
                self._copy.write(slab, parts)
            yield slab, parts

    def write(self, slab: int, parts: list[np.ndarray]) -> None:
        hosts.from_leader(lambda: self._store.write(slab, parts))
        if self._copy is not None:
            self._copy.write(slab, parts)

    def dataset(self, has_nan: list[bool]) -> xarray.Dataset:
        return lazy_dataset(self._place, self._layout, has_nan) if self._copy is None else self._copy.dataset(has_nan)

    def _read(self, slab: int) -> list[np.ndarray]:
        return self._store.read(slab)

    def _is_seen_by_all(self) -> bool:
        """Whether every host can read the leader's store. One that takes no token counts as the leader's alone."""
        tokens = hosts.from_leader(lambda: [np.array(self._store.leave_token())])
        if not (token := tokens[0].item()):
            return False
        is_seen = hosts.all_hold(has_key(self._place, token))
        hosts.from_leader(lambda: self._store.remove_token(token))
        return is_seen


def _check_sample(store: Store, work: Chunked, finished: np.ndarray) -> None:
    """Refuse the store unless points from all over its finished slabs come out the same again."""
    if not len(finished):
        return
    layout = work.layout
    slabs = store.slabs
    sampled = finished[_spread(len(finished), _SAMPLED_SLABS)].tolist()
    chosen = {slab: _spread(len(slabs.rows(slab)), _SAMPLED_POINTS // len(sampled)) for slab in sampled}
    for slab, places in chosen.items():
        rows = slabs.rows(slab)
        arrays = layout.empty(len(rows))
        layout.put(arrays, places, work.evaluate(rows[places], lambda rows: None))
        is_sampled = np.zeros((len(rows), layout.points_per_row), bool)
        is_sampled[places] = True
        where = slabs.on_grid(slab, is_sampled)
        for stored, array in zip(store.read(slab), arrays, strict=True):
            if not agree(stored[where], slabs.on_grid(slab, array)[where]):
                raise store.refusal("was made for another grid or function: a sample of its points came out otherwise")


def _spread(count: int, most: int) -> np.ndarray:
    """The first, the last and others of `count` indices, at most `most` in all.

    They are drawn at random, since even steps could keep to one value of an axis.
    """
    if count <= most:
        return np.arange(count)
    return np.unique([0, count - 1, *np.random.default_rng(count).choice(count, most - 2, replace=False)])


def lazy_dataset(place: StorePath, layout: ResultLayout, has_nan: list[bool]) -> xarray.Dataset:
    """The result in the store at `place`, in the types that the function returned wherever there is no NaN."""
    triples = zip(open_arrays(place, layout), layout.variables, has_nan, strict=True)
    arrays = [indexing.LazilyIndexedArray(_Stored(array, v.final_dtype(nan))) for array, v, nan in triples]
    # Going through `open_dataset` makes the arrays keep what has been loaded, and copy themselves when written to.
    return xarray.open_dataset(layout.labelled(arrays), engine=_Ready)  # type: ignore[arg-type]


class _Stored(BackendArray):
    def __init__(self, array: zarr.Array, dtype: np.dtype) -> None:
        self._array = array
        self.shape = array.shape
        self.dtype = dtype

    def __getitem__(self, key: indexing.ExplicitIndexer) -> np.ndarray:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        place = self._array.store_path
        if not has_key(place, ".zarray"):  # Zarr would give NaN
            raise FileNotFoundError(
                f"This result is read from its store, and {place} is gone. Call .load() before removing a store."
            )
        return np.asarray(self._array.oindex[key]).astype(self.dtype, copy=False)


class _Ready(BackendEntrypoint):
    def open_dataset(self, filename_or_obj: Any, *, drop_variables: Any = None) -> xarray.Dataset:
        return filename_or_obj
