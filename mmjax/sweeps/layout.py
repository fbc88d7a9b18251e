"""The form of a sweep's result: its variables, their axes and types, and the labels that make it an xarray object."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.tree_util import keystr
from jaxtyping import Int

from .grid import Grid, labels_of

if TYPE_CHECKING:
    import xarray

UNNAMED = "result"
"""What a store calls the result of a function that returns one array."""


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

    @property
    def is_whole(self) -> bool:
        return self.returned.kind in "biu"

    def final_dtype(self, has_nan: bool) -> np.dtype:
        return self.returned if self.is_whole and not has_nan else self.dtype


class ResultLayout:
    """The variables over a grid. A row holds one point, or all the points along the `shared` axis."""

    def __init__(self, grid: Grid, shared: str | None, example: Any, result_axes: Mapping[str, Any] | None) -> None:
        self.grid = grid
        self.shared = shared
        self.points_per_row = grid.sizes[shared] if shared else 1
        self.labels = {name: (grid.along[name], labels) for name, labels in grid.labels.items()}
        self.is_array = jax.tree_util.all_leaves([example])
        self.variables = self._name(example, result_axes or {})

    @property
    def row_count(self) -> int:
        return self.grid.count // self.points_per_row

    @property
    def row_bytes(self) -> int:
        return self.points_per_row * sum(math.prod(v.axes.values()) * v.dtype.itemsize for v in self.variables)

    def dimensions(self, variable: Variable) -> dict[str, int]:
        return self.grid.sizes | variable.axes

    def empty(self, rows: int) -> list[np.ndarray]:
        """For each variable, an array with the axes (rows, points of a row, ...)."""
        return [np.empty((rows, self.points_per_row, *v.axes.values()), v.dtype) for v in self.variables]

    def put(self, arrays: list[np.ndarray], rows: Int[np.ndarray, " rows"], leaves: list[np.ndarray]) -> None:
        for array, variable, leaf in zip(arrays, self.variables, leaves, strict=True):
            if leaf.dtype.kind in "iu" and np.any((leaf > 2**53) | (leaf < -(2**53))):
                raise OverflowError(f"fn returned an integer past 2**53 in {variable.name!r}; return it as a float.")
            array[rows] = leaf

    def widen_types(self, example: Any) -> None:
        """Allow for results of these types: Python code may return 0 at one point and 0.5j at the next."""
        pairs = zip(self.variables, jax.tree.leaves(example), strict=True)
        self.variables = [replace(v, returned=np.result_type(v.returned, leaf.dtype)) for v, leaf in pairs]

    def as_held(self, arrays: list[np.ndarray]) -> list[np.ndarray]:
        return [array.astype(v.dtype, copy=False) for array, v in zip(arrays, self.variables, strict=True)]

    def labelled(self, arrays: Sequence[Any]) -> "xarray.Dataset":
        """A dataset of one array over the whole grid for each variable."""
        import xarray

        pairs = zip(self.variables, arrays, strict=True)
        return xarray.Dataset({v.name: (tuple(self.dimensions(v)), array) for v, array in pairs}, self.labels)

    def _name(self, example: Any, result_axes: Mapping[str, Any]) -> list[Variable]:
        paths = jax.tree.leaves_with_path(example)
        leaves = {keystr(path, simple=True, separator=".") if path else UNNAMED: leaf for path, leaf in paths}
        if not leaves:
            raise TypeError("fn returned nothing to keep: return an array, or a dict of arrays.")
        if len(leaves) < len(paths):
            raise ValueError(f"fn returns two results of the same name, among {list(leaves)}. Rename one.")
        if not isinstance(result_axes, Mapping):
            raise TypeError("result_axes must be a dict of axis name to labels, such as {'buffer': range(2, 201)}.")
        own = {name: axes for name, axes in result_axes.items() if isinstance(axes, Mapping)}
        shared = {name: labels for name, labels in result_axes.items() if name not in own}
        if unknown := set(own) - set(leaves):
            raise ValueError(f"result_axes names the results {sorted(unknown)}, but fn returns {list(leaves)}.")

        variables = []
        lengths = dict(self.grid.sizes)
        for name, leaf in leaves.items():
            offered = {axis: _read_labels(axis, labels) for axis, labels in own.get(name, shared).items()}
            axes = _match_axes(name, leaf.shape, offered, every=self.is_array or name in own)
            for axis, length in axes.items():
                labels = offered.get(axis)
                is_of_grid = axis in self.grid.sizes or axis in self.grid.columns
                clash = is_of_grid or lengths.setdefault(axis, length) != length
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


def common_form(results: list[Any]) -> Any:
    """The shapes that all of `results` share, with types that hold them all."""
    forms = [{keystr(path): leaf.shape for path, leaf in jax.tree.leaves_with_path(result)} for result in results]
    for form in forms[1:]:
        if form != forms[0]:
            one, other = (shapes.get("", shapes) for shapes in (forms[0], form))
            raise ValueError(
                f"fn returns the shape {one} at one point and {other} at another, and they cannot share an array. "
                "Return the same shapes everywhere (a pmf at a fixed list of lengths, say), or sweep the parts apart."
            )

    def common(*leaves: Any) -> jax.ShapeDtypeStruct:
        types = {leaf.dtype for leaf in leaves}
        return jax.ShapeDtypeStruct(leaves[0].shape, np.result_type(*types) if len(types) > 1 else types.pop())

    leaves = [common(*alike) for alike in zip(*map(jax.tree.leaves, results), strict=True)]
    return jax.tree.unflatten(jax.tree.structure(results[0]), leaves)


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
