"""A Zarr store that a sweep fills slab by slab, and can take up again after it was killed.

Any moment is a safe one to die. The store's description is written first, so that a store that was cut short is known
and completed. A slab is marked as finished only after all of its chunks are written. And a key that is missing, empty
or cut off, as a full disk or a broken copy leaves it, is made again.
"""

import json
import os
import uuid
from pathlib import Path
from typing import Any
from urllib.request import url2pathname

import numpy as np
import xarray
from jaxtyping import Bool

try:
    import zarr
    from zarr.abc.store import Store as ZarrStore
    from zarr.core.buffer import default_buffer_prototype
    from zarr.core.sync import sync
    from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath
except ImportError as error:
    raise ImportError("store= needs Zarr: pip install zarr") from error

from .layout import ResultLayout
from .slabs import Slabs, slabs_of_rows, slabs_of_shape

FORMAT = 1
"""The version of the layout. It changes when older code could no longer read a store."""

_ATTRIBUTE = "mmjax_sweep"
_PROGRESS = "_progress"
_FIRST_KEY = ".zattrs"
_LAST_KEY = ".zmetadata"


def place_of(store: object) -> StorePath:
    """Where the argument `store` points. Nothing is read or written yet."""
    if isinstance(store, StorePath):
        return place_of(store.store) / store.path
    if isinstance(store, FsspecStore) and "file" in np.ravel(store.fs.protocol):  # it makes no folders
        store = LocalStore(store.path, read_only=store.read_only)
    if isinstance(store, LocalStore):  # opening it would make its directory
        return StorePath(store)
    if isinstance(store, ZarrStore):
        return sync(StorePath.open(store, ""))
    if isinstance(store, str) and store.startswith("file:///"):
        store = url2pathname(store.removeprefix("file://"))
    if isinstance(store, str | os.PathLike) and str(store) and "://" not in str(store):
        return StorePath(LocalStore(Path(store).expanduser().resolve()))
    raise TypeError(
        "store must be the path of a local directory or a Zarr store object, such as "
        f"zarr.storage.FsspecStore.from_url(url); got {store!r}."
    )


def has_key(place: StorePath, key: str) -> bool:
    return sync((place / key).exists())


def open_arrays(place: StorePath, layout: ResultLayout) -> list[zarr.Array]:
    """The array of each variable."""
    return [_open_array(place / variable.name) for variable in layout.variables]


class Store:
    """The store at `place`, made if there is none, and refused unless it has the layout of this sweep."""

    def __init__(self, place: StorePath, layout: ResultLayout, fingerprint: str, slab_rows: int) -> None:
        self._place = place
        self._layout = layout
        if self._is_vacant():
            description = {"format": FORMAT, "fingerprint": fingerprint, "slab_rows": slab_rows}
            self._complete({_FIRST_KEY: self._skeleton(description)[_FIRST_KEY]})
        description = self._description()
        self.fingerprint: str = str(description.get("fingerprint"))
        if self.fingerprint == fingerprint:
            self._complete(self._skeleton(description))
        if not self._has_layout():
            raise self.refusal("was made for another grid or function")
        self._arrays = open_arrays(place, layout)
        self._marks = _open_array(place / _PROGRESS / "finished")
        self.slabs: Slabs = slabs_of_shape(layout, self._arrays[0].chunks[: len(layout.grid.sizes)])

    def refusal(self, cause: str) -> ValueError:
        name = self._place.store.root / self._place.path if isinstance(self._place.store, LocalStore) else self._place
        return ValueError(
            f"store: {name} {cause}. It was left as it is. Give store= a new path, or remove this one yourself."
        )

    def marked(self) -> Bool[np.ndarray, " slabs"]:
        """The slabs that have a mark. `read` tells whether they are whole."""
        return np.isin(np.arange(len(self.slabs)), [int(key) for key in _keys(self._marks.store_path) if key.isdigit()])

    def write(self, slab: int, parts: list[np.ndarray]) -> None:
        for array, part in zip(self._arrays, parts, strict=True):
            array.with_config({"write_empty_chunks": True})[self.slabs.box(slab)] = part
        self._marks[slab] = True

    def read(self, slab: int) -> list[np.ndarray]:
        """Each variable's part of the slab, or none of them if a chunk or the mark is not whole."""
        inside = tuple(slice(side.stop - side.start) for side in self.slabs.box(slab))
        try:
            is_finished = _chunk(self._marks, (slab,)).item()
            return [_chunk(array, self.slabs.corner(slab))[inside] for array in self._arrays] if is_finished else []
        except EOFError:
            return []

    def adopt(self, fingerprint: str) -> None:
        """Mark the store as that of the sweep that goes on with it."""
        for key in (_FIRST_KEY, _LAST_KEY):
            if (found := _read(self._place / key)) is not None:
                text = found.decode()
                _write(self._place / key, text.replace(json.dumps(self.fingerprint), json.dumps(fingerprint)).encode())
        self.fingerprint = fingerprint

    def leave_token(self) -> str:
        """A new key, by which other hosts can tell that they see this very store; or "" if it takes none."""
        if self._place.store.read_only or not self._place.store.supports_deletes:
            return ""
        key = f"{_PROGRESS}/.{uuid.uuid4().hex}"
        _write(self._place / key, b"")
        return key

    def remove_token(self, key: str) -> None:
        sync((self._place / key).delete())

    def _is_vacant(self) -> bool:
        store = self._place.store
        if isinstance(store, LocalStore) and (store.root / self._place.path).is_file():
            return False
        keys = _keys(self._place)
        return not keys or (keys == [_FIRST_KEY] and not _read(self._place / _FIRST_KEY))

    def _description(self) -> dict[str, Any]:
        try:
            description = json.loads(_read(self._place / _FIRST_KEY) or "")[_ATTRIBUTE]
            version = description["format"]
        except (OSError, ValueError, KeyError, TypeError):
            raise self.refusal("exists and is not the store of a sweep") from None
        if version != FORMAT:
            raise self.refusal(f"has format {version}, and this mmjax reads {FORMAT}")
        return description

    def _has_layout(self) -> bool:
        layout = self._layout
        try:
            _open_array(self._place / _PROGRESS / "finished")
            found = xarray.open_zarr(self._place, chunks=None, consolidated=False, zarr_format=2)
        except (FileNotFoundError, ValueError, RuntimeError):  # its description or its labels cannot be read
            return False
        forms = {name: (list(array.sizes.items()), array.dtype) for name, array in found.data_vars.items()}
        wanted = {v.name: (list(layout.dimensions(v).items()), v.dtype) for v in layout.variables}
        return forms == wanted and found.coords.to_dataset().equals(xarray.Dataset(coords=layout.labels))

    def _skeleton(self, description: dict[str, Any]) -> dict[str, Any]:
        """The keys of a store with no finished slab."""
        layout = self._layout
        for name in (*layout.labels, *(variable.name for variable in layout.variables)):
            _check_array_name(name)
        slabs = slabs_of_rows(layout, description["slab_rows"])
        keys: dict[str, Any] = {}
        memory = MemoryStore(keys)
        # Format 2 is the one in which consolidated metadata and text labels are standard.
        labels = xarray.Dataset(coords=layout.labels, attrs={_ATTRIBUTE: description})
        labels.to_zarr(memory, mode="w-", zarr_format=2, consolidated=False)
        group = zarr.open_group(memory, mode="r+", zarr_format=2)
        for variable in layout.variables:
            group.create_array(
                variable.name,
                shape=tuple(layout.dimensions(variable).values()),
                chunks=(*slabs.shape, *(max(length, 1) for length in variable.axes.values())),
                dtype=variable.dtype,
                fill_value=variable.dtype.type(np.nan),
                attributes={"_ARRAY_DIMENSIONS": list(layout.dimensions(variable))},
            )
        group.create_group(_PROGRESS).create_array(
            "finished",
            shape=(len(slabs),),
            chunks=(1,),
            dtype=bool,
            fill_value=False,
            attributes={"_ARRAY_DIMENSIONS": ["slab"]},
        )
        zarr.consolidate_metadata(memory, zarr_format=2)
        return keys

    def _complete(self, skeleton: dict[str, Any]) -> None:
        """Write what is missing or cut off. Of two sweeps that begin at once, the later is then refused or joins in."""
        for key in sorted(skeleton, key=lambda key: key == _LAST_KEY):
            found = _read(self._place / key)
            whole = skeleton[key].to_bytes()
            if found is None:
                sync((self._place / key).set_if_not_exists(skeleton[key]))
            elif found != whole and whole.startswith(found):
                _write(self._place / key, whole)


def _open_array(place: StorePath) -> zarr.Array:
    return zarr.Array(sync(zarr.AsyncArray.open(place, zarr_format=2)))


def _keys(place: StorePath) -> list[str]:
    """The names directly under `place`, without what a killed write has left."""

    async def gathered() -> list[str]:  # an object store lists only inside Zarr's event loop
        return [name async for name in place.store.list_dir(place.path) if not name.endswith(".partial")]

    return sync(gathered())


def _chunk(array: zarr.Array, corner: tuple[int, ...]) -> np.ndarray:
    """The chunk at `corner` of the leading axes. Raises EOFError where Zarr would give NaN, noise or a bare error."""
    if array.size == 0:
        return np.empty(array.chunks[: len(corner)] + array.shape[len(corner) :], array.dtype)
    key = ".".join(map(str, corner + (0,) * (array.ndim - len(corner))))
    found = _read(array.store_path / key)
    codec: Any = array.compressors[0]
    # Blosc believes the length in its header, and would read past the end.
    if not found or (codec.codec_id == "blosc" and int.from_bytes(found[12:16], "little") != len(found)):
        raise EOFError(key)
    try:
        return np.frombuffer(codec.decode(found), array.dtype).reshape(array.chunks)
    except (RuntimeError, ValueError):
        raise EOFError(key) from None


def _read(place: StorePath) -> bytes | None:
    found = sync(place.get())
    return None if found is None else found.to_bytes()


def _write(place: StorePath, content: bytes) -> None:
    sync(place.set(default_buffer_prototype().buffer.from_bytes(content)))


def _check_array_name(name: str) -> None:
    """Refuse a name that cannot be that of a directory in the store."""
    if not name or name.startswith(".") or name == _PROGRESS or any(mark in name for mark in "/\\\0"):
        raise ValueError(f"store: {name!r} cannot name an array of a Zarr store. Use no slash and no leading dot.")
