"""A Zarr store that a sweep fills slab by slab, and can take up again after it was killed.

Three things make any moment a safe one to die: the store is built aside and renamed into place; Zarr replaces each
chunk file atomically; and a slab is marked as finished only after all of its chunks are written.
"""

import json
import math
import os
import shutil
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Bool

from .results import Results

FORMAT = 1
"""The version of the layout. It changes when older code could no longer read a store."""

_ATTRIBUTE = "mmjax_sweep"
_PROGRESS = "_progress"


@dataclass(frozen=True)
class Slabs:
    """A grid cut into boxes, each of which is also a run of at most `most` consecutive rows."""

    sizes: tuple[int, ...]
    most: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(min(max(self.most // math.prod(self.sizes[i + 1 :]), 1), n) for i, n in enumerate(self.sizes))

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-size // step) for size, step in zip(self.sizes, self.shape, strict=True))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def box(self, slab: int) -> list[slice]:
        steps = zip(np.unravel_index(slab, self.counts), self.shape, self.sizes, strict=True)
        return [slice(int(at) * step, min((int(at) + 1) * step, size)) for at, step, size in steps]

    def rows(self, slab: int) -> range:
        box = self.box(slab)
        first = sum(side.start * math.prod(self.sizes[i + 1 :]) for i, side in enumerate(box))
        return range(first, first + math.prod(side.stop - side.start for side in box))


class Store:
    """The store at `path`, made if there is none, and refused unless it was made for the same sweep."""

    def __init__(self, path: str | os.PathLike[str], results: Results, fingerprint: str, slab_rows: int) -> None:
        try:
            import zarr
        except ImportError as error:
            raise ImportError("store= needs Zarr: pip install zarr") from error
        self._results = results
        self._path = Path(path).expanduser().resolve()
        if not self._path.exists() or (self._path.is_dir() and not any(self._path.iterdir())):
            self._create(zarr, {"format": FORMAT, "fingerprint": fingerprint, "slab_rows": slab_rows})
        self.slabs = Slabs(tuple(results.calls.values()), self._description(fingerprint)["slab_rows"])
        group = zarr.open_group(self._path, mode="r+", zarr_format=2, use_consolidated=False)
        self._arrays: list[Any] = [group[_array_name(variable.name)] for variable in results.variables]
        self._finished: Any = group[f"{_PROGRESS}/finished"]

    def finished(self) -> Bool[np.ndarray, " slabs"]:
        """The slabs that are marked as finished and whose files are all there."""
        finished = np.array(self._finished[:], bool)
        present = [set(os.listdir(self._path / array.path)) for array in self._arrays]
        for slab in np.flatnonzero(finished).tolist():
            corner = [side.start or 0 for side in self._box(slab)]
            for array, files in zip(self._arrays, present, strict=True):
                index = [at // step for at, step in zip(corner, array.chunks, strict=False)]
                name = ".".join(map(str, index + [0] * (array.ndim - len(index))))
                finished[slab] &= name in files or array.size == 0
        return finished

    def write(self, slab: int) -> None:
        box = self._box(slab)
        for stored, array in zip(self._arrays, self._results.arrays, strict=True):
            stored.with_config({"write_empty_chunks": True})[box] = self._results.on_grid(array)[box]
        self._finished[slab] = True

    def read(self, slab: int) -> None:
        box = self._box(slab)
        for stored, array in zip(self._arrays, self._results.arrays, strict=True):
            self._results.on_grid(array)[box] = stored[box]

    def _box(self, slab: int) -> tuple[slice, ...]:
        sides = dict(zip(self._results.calls, self.slabs.box(slab), strict=True))
        return tuple(sides.get(name, slice(None)) for name in self._results.grid.sizes)

    def _create(self, zarr: Any, description: dict[str, Any]) -> None:
        import xarray

        results = self._results
        for name in (*results.labels, *(variable.name for variable in results.variables)):
            _array_name(name)
        slabs = Slabs(tuple(results.calls.values()), description["slab_rows"])
        sides = {**results.grid.sizes, **dict(zip(results.calls, slabs.shape, strict=True))}
        self._path.parent.mkdir(parents=True, exist_ok=True)
        aside = self._path.with_name(f".{self._path.name}.{uuid.uuid4().hex}.partial")
        try:
            # Format 2 is the one in which consolidated metadata and text labels are standard.
            labels = xarray.Dataset(coords=results.labels, attrs={_ATTRIBUTE: description})
            labels.to_zarr(aside, mode="w-", zarr_format=2, consolidated=False)
            group = zarr.open_group(aside, mode="r+", zarr_format=2)
            for variable in results.variables:
                group.create_array(
                    variable.name,
                    shape=(*results.grid.sizes.values(), *variable.axes.values()),
                    chunks=(*sides.values(), *(max(length, 1) for length in variable.axes.values())),
                    dtype=variable.dtype,
                    fill_value=variable.dtype.type(np.nan),
                    attributes={"_ARRAY_DIMENSIONS": results.dimensions(variable)},
                )
            group.create_group(_PROGRESS).create_array(
                "finished",
                shape=(len(slabs),),
                chunks=(1,),
                dtype=bool,
                fill_value=False,
                attributes={"_ARRAY_DIMENSIONS": ["slab"]},
            )
            zarr.consolidate_metadata(aside, zarr_format=2)
            try:
                aside.rename(self._path)
            except OSError:
                if not (self._path.is_dir() and any(self._path.iterdir())):  # else another sweep was quicker
                    raise
        finally:
            shutil.rmtree(aside, ignore_errors=True)

    def _description(self, fingerprint: str) -> dict[str, Any]:
        untouched = "It was left as it is. Give store= a new path, or remove this one yourself."
        try:
            description = json.loads((self._path / ".zattrs").read_text())[_ATTRIBUTE]
            version, theirs = description["format"], description.get("fingerprint")
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
            raise ValueError(f"store: {self._path} exists and is not the store of a sweep. {untouched}") from None
        if version != FORMAT:
            raise ValueError(f"store: {self._path} has format {version}, and this mmjax reads {FORMAT}. {untouched}")
        if theirs != fingerprint:
            raise ValueError(
                f"store: {self._path} was made for another grid or function, or by another version of mmjax or JAX. "
                + untouched
            )
        return description


def _array_name(name: str) -> str:
    """`name`, if it can be the name of a directory in the store."""
    if not name or name.startswith(".") or name == _PROGRESS or any(mark in name for mark in "/\\\0"):
        raise ValueError(f"store: {name!r} cannot name an array of a Zarr store. Use no slash and no leading dot.")
    return name
