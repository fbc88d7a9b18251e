"""The arrays that a sweep fills, and the names and labels that make them an xarray result."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Int

from .grid import Grid, labels_of

if TYPE_CHECKING:
    import xarray

UNNAMED = "result"
"""What a store calls the result of a function that returns one array."""

_SCANNED_AT_ONCE = 2**22


@dataclass(frozen=True)
class Variable:
    """One array of the function's result."""

    name: str
    axes: dict[str, int]
    """Its own axes, which follow those of the grid."""
    returned: np.dtype

    @property
    def dtype(self) -> np.dtype:
        """What it is held in: a type that has NaN."""
        return np.dtype(np.complex128 if self.returned.kind == "c" else np.float64)


class Results:
    """One array for each variable, with one row for each call of the function.

    If an axis of the grid is `joined`, a call answers all of that axis, and a row has it as its first axis.
    """

    def __init__(self, grid: Grid, joined: str | None, example: Any, result_axes: Mapping[str, Any] | None) -> None:
        self.grid, self.joined = grid, joined
        self.calls = (grid.without(joined) if joined else grid).sizes
        self.labels = {name: (grid.along[name], labels) for name, labels in grid.labels.items()}
        self.is_array = jax.tree_util.all_leaves([example])
        self.variables = self._name(example, result_axes or {})
        self._per_call = (grid.sizes[joined],) if joined else ()
        shapes = [(*self._per_call, *variable.axes.values()) for variable in self.variables]
        self.row_bytes = sum(math.prod(s) * v.dtype.itemsize for s, v in zip(shapes, self.variables, strict=True))
        self.count = math.prod(self.calls.values())
        _check_fits(self.count * max(self.row_bytes, 1), grid.count)
        self.arrays = [np.empty((self.count, *s), v.dtype) for s, v in zip(shapes, self.variables, strict=True)]

    @property
    def points_per_row(self) -> int:
        return math.prod(self._per_call)

    def write(self, rows: Int[np.ndarray, " rows"], leaves: list[np.ndarray]) -> None:
        for array, variable, leaf in zip(self.arrays, self.variables, leaves, strict=True):
            if leaf.dtype.kind in "iu" and np.any((leaf > 2**53) | (leaf < -(2**53))):
                raise OverflowError(f"fn returned an integer past 2**53 in {variable.name!r}; return it as a float.")
            array[rows] = leaf

    def widen_types(self, example: Any) -> None:
        """Make room for results of these types: Python code may return 0 at one point and 0.5j at the next."""
        for place, leaf in enumerate(jax.tree.leaves(example)):
            variable = self.variables[place]
            self.variables[place] = variable = replace(variable, returned=np.result_type(variable.returned, leaf.dtype))
            self.arrays[place] = self.arrays[place].astype(variable.dtype, copy=False)

    def void(self, rows: Int[np.ndarray, " rows"]) -> None:
        for array in self.arrays:
            array[rows] = np.nan

    def on_grid(self, array: np.ndarray) -> np.ndarray:
        """A view of one of `arrays` with the grid's axes in place of the rows."""
        array = array.reshape(*self.calls.values(), *array.shape[1:])
        return np.moveaxis(array, len(self.calls), list(self.grid.sizes).index(self.joined)) if self.joined else array

    def point(self, row: int, entry: int = 0) -> int:
        """The number in the grid of the point that is this entry of this row."""
        index = dict(zip(self.calls, np.unravel_index(row, tuple(self.calls.values())), strict=True))
        return int(
            np.ravel_multi_index([index.get(name, entry) for name in self.grid.sizes], [*self.grid.sizes.values()])
        )

    def bad_points(self) -> tuple[int, int | None]:
        """How many points hold a NaN, and the first of them."""
        count, first = 0, None
        step = max(_SCANNED_AT_ONCE // max(self.row_bytes, 1), 1)
        for start in range(0, self.count, step):
            bad = np.zeros((min(step, self.count - start), self.points_per_row), bool)
            for array in self.arrays:
                if array.size and (nan := np.isnan(array[start : start + step])).any():
                    bad |= nan.reshape(*bad.shape, -1).any(axis=-1)
            if first is None and bad.any():
                row, entry = np.argwhere(bad)[0]
                first = self.point(start + row, entry)
            count += int(bad.sum())
        return count, first

    def dimensions(self, variable: Variable) -> tuple[str, ...]:
        return (*self.grid.sizes, *variable.axes)

    def to_xarray(self) -> "xarray.DataArray | xarray.Dataset":
        import xarray

        data = {}
        for variable, array in zip(self.variables, self.arrays, strict=True):
            if variable.returned.kind in "biu" and not np.isnan(array).any():
                array = array.astype(variable.returned)
            data[variable.name] = (self.dimensions(variable), self.on_grid(array))
        dataset = xarray.Dataset(data, self.labels)
        return dataset[UNNAMED] if self.is_array else dataset

    def _name(self, example: Any, result_axes: Mapping[str, Any]) -> list[Variable]:
        leaves = {_path_name(path): leaf for path, leaf in jax.tree.leaves_with_path(example)}
        if not leaves:
            raise TypeError("fn returned nothing to keep: return an array, or a dict of arrays.")
        if len(leaves) < len(jax.tree.leaves(example)):
            raise ValueError(f"fn returns two results of the same name, among {list(leaves)}. Rename one.")
        if not isinstance(result_axes, Mapping):
            raise TypeError("result_axes must be a dict of axis name to labels, such as {'buffer': range(2, 201)}.")
        own = {name: axes for name, axes in result_axes.items() if isinstance(axes, Mapping)}
        shared = {name: labels for name, labels in result_axes.items() if name not in own}
        if unknown := set(own) - set(leaves):
            raise ValueError(f"result_axes names the results {sorted(unknown)}, but fn returns {list(leaves)}.")

        variables, lengths = [], dict(self.grid.sizes)
        for name, leaf in leaves.items():
            shape = leaf.shape[1:] if self.joined else leaf.shape
            offered = {axis: _read_labels(axis, labels) for axis, labels in own.get(name, shared).items()}
            axes = _match_axes(name, shape, offered, every=self.is_array or name in own)
            for axis, length in axes.items():
                labels = offered.get(axis)
                clash = (
                    axis in self.grid.sizes or axis in self.grid.columns or lengths.setdefault(axis, length) != length
                )
                if labels is not None and not clash:
                    clash = not np.array_equal(self.labels.setdefault(axis, (axis, labels))[1], labels)
                if clash:
                    raise ValueError(f"result_axes: the name {axis!r} is used for another axis too. Rename one.")
            returned = np.dtype(np.float64) if leaf.dtype == jax.dtypes.float0 else leaf.dtype
            if not isinstance(returned, np.dtype) or returned.kind not in "biufc":
                raise TypeError(f"fn must return numbers, but {name!r} is of type {leaf.dtype}.")
            variables.append(Variable(name, axes, returned))
        if unused := set(shared) - set(lengths):
            shapes = {variable.name: tuple(variable.axes.values()) for variable in variables}
            raise ValueError(f"result_axes: {sorted(unused)} fit no axis of the results, whose shapes are {shapes}.")
        if taken := set(leaves) & {*lengths, *self.labels}:
            raise ValueError(f"fn returns results named {sorted(taken)}, which are also names of axes. Rename them.")
        return variables


def _match_axes(
    name: str, shape: tuple[int, ...], offered: dict[str, np.ndarray | None], every: bool
) -> dict[str, int]:
    """Names for the axes of one result: all of `offered` in order, or else those whose lengths tell them apart."""
    if not offered:
        return {f"dim_{i}" if name == UNNAMED else f"{name}_dim_{i}": length for i, length in enumerate(shape)}
    fits = [[axis for axis, labels in offered.items() if labels is None or len(labels) == n] for n in shape]
    if len(offered) == len(shape) and all(axis in fit for axis, fit in zip(offered, fits, strict=True)):
        return dict(zip(offered, shape, strict=True))
    chosen = [fit[0] if fit else f"{name}_dim_{i}" for i, fit in enumerate(fits)]
    if every or any(len(fit) > 1 for fit in fits) or len(set(chosen)) < len(chosen):
        sizes = {axis: None if labels is None else len(labels) for axis, labels in offered.items()}
        remedy = "Name each of its axes, in order" + ("." if every else f", as result_axes={{{name!r}: {{...}}}}.")
        raise ValueError(f"result_axes has the lengths {sizes}, but fn's {name!r} has shape {shape}. {remedy}")
    return dict(zip(chosen, shape, strict=True))


def _read_labels(axis: str, given: Any) -> np.ndarray | None:
    if given is None:
        return None
    labels = labels_of(np.array(given)) if np.ndim(given) == 1 else None
    if labels is None or not isinstance(axis, str):
        raise TypeError(f"result_axes[{axis!r}] must be a list of labels, one for each entry of the axis, or None.")
    return labels


def _path_name(path: tuple[Any, ...]) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".") if path else UNNAMED


def _check_fits(needed: int, points: int) -> None:
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # Windows; there the allocation itself fails at once
        return
    if needed > memory:
        raise ValueError(
            f"axes: the results of {points:,} points take {needed / 1e9:,.1f} GB, and this machine has "
            f"{memory / 1e9:,.1f} GB. Sweep a part of the grid at a time, or return less from fn."
        )
