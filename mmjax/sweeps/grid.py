"""The points of a sweep, with each argument's values stacked so that a chunk of them is one array look-up."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from numbers import Number
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, Real, Shaped

from ..numerics.jax_internals import is_random_key

POINT = "point"
"""The one dimension of a list of points."""

MAX_AXIS_LENGTH = 10**9


@dataclass(frozen=True)
class Alike:
    """Values that differ only in their numbers, so that one compiled program takes them all."""

    tree: Any
    static: dict[int, Any]
    """The leaves that stay Python values, by their place in the tree."""
    leaves: list[Shaped[np.ndarray, "values ..."]]
    """The other leaves, one row a value."""
    key_types: dict[int, Any]
    """The generator of each leaf that is a random key; NumPy holds its raw bits."""

    def build(self, rows: Sequence[Any]) -> Any:
        """The value whose numbers are `rows`, one for each of `leaves`."""
        numbers = iter(rows)
        leaves = [self.static[i] if i in self.static else next(numbers) for i in range(self.tree.num_leaves)]
        for place, generator in self.key_types.items():
            leaves[place] = jax.random.wrap_key_data(leaves[place], impl=generator)
        return self.tree.unflatten(leaves)


@dataclass(frozen=True)
class Column:
    """The values of one argument: value i is row `rows[i]` of `stacks[kinds[i]]`."""

    values: Sequence[Any] | np.ndarray
    stacks: list[Alike]
    kinds: Int[np.ndarray, " values"]
    rows: Int[np.ndarray, " values"]
    given: Sequence[Any] | np.ndarray
    """The values before a list of numbers became an array, which has one type for all."""

    def value(self, position: int) -> Any:
        """The value as a caller would pass it by hand."""
        value = self.given[position]
        return value.item() if isinstance(value, np.generic) else _listed_as_array(value)

    def has_traced_integers(self) -> bool:
        return any(leaf.dtype.kind == "i" for stack in self.stacks for leaf in stack.leaves)

    def traced_numbers(self) -> Real[np.ndarray, " values"] | None:
        """The values, if every one is a plain real number that is traced."""
        values = self.values
        is_plain = isinstance(values, np.ndarray) and values.ndim == 1 and values.dtype.kind in "if"
        return self.stacks[0].leaves[0] if is_plain and self.stacks[0].leaves else None


def column(values: Sequence[Any] | np.ndarray, static_integers: bool = False) -> Column:
    """Sort `values` into stacks. Text, booleans and objects are static; integers are when asked."""
    given = values
    if not isinstance(values, np.ndarray) and all(_is_number(value) for value in values):
        values = np.asarray(values)
    if isinstance(values, np.ndarray) and values.dtype.kind in "iufc":
        values = _widened(values)
        if values.dtype.kind != "O" and not (static_integers and values.dtype.kind == "i"):
            stack = Alike(jax.tree.structure(0), {}, [values], {})
            return Column(values, [stack], np.broadcast_to(0, len(values)), np.arange(len(values)), given)

    known: dict[Hashable, int] = {}
    found: list[Alike] = []
    members: list[list[list[np.ndarray]]] = []
    kinds, rows = np.empty((2, len(values)), int)
    for position, value in enumerate(values):
        signature, stack = _take_apart(value, static_integers)
        kind = known.setdefault(signature, len(known))
        if kind == len(found):
            found.append(stack)
            members.append([])
        kinds[position] = kind
        rows[position] = len(members[kind])
        members[kind].append(stack.leaves)
    stacks = [
        Alike(first.tree, first.static, [np.stack(leaf) for leaf in zip(*group, strict=True)], first.key_types)
        for first, group in zip(found, members, strict=True)
    ]
    return Column(values, stacks, kinds, rows, given)


def _take_apart(value: Any, static_integers: bool) -> tuple[Hashable, Alike]:
    """What must be equal for two values to share a program, and the value itself as an unstacked `Alike`."""
    leaves, tree = jax.tree.flatten(_listed_as_array(value))
    stack = Alike(tree, {}, [], {})
    signature: list[Any] = [tree]
    for place, leaf in enumerate(leaves):
        if is_random_key(leaf):
            stack.key_types[place] = jax.random.key_impl(leaf)
            signature.append(str(leaf.dtype))
            leaf = jax.random.key_data(leaf)
        elif isinstance(leaf, np.ndarray | np.generic | jax.Array) and leaf.ndim == 0:
            leaf = leaf.item()
        if not (_is_number(leaf) or isinstance(leaf, np.ndarray | jax.Array)):
            stack.static[place] = leaf
            signature.append((type(leaf), leaf if isinstance(leaf, Hashable) else id(leaf)))
            continue
        array = _widened(np.asarray(leaf))
        if array.dtype.kind in "OSU" or (static_integers and array.dtype.kind == "i"):
            stack.static[place] = array if array.ndim else array.item()
            signature.append((array.shape, array.tobytes()))
        else:
            stack.leaves.append(array)
            signature.append((array.shape, array.dtype))
    return tuple(signature), stack


def _is_number(value: Any) -> bool:
    return isinstance(value, Number) and not isinstance(value, bool)


def _listed_as_array(value: Any) -> Any:
    """A list of numbers (or of such lists) as an array; anything else as it is."""
    if isinstance(value, list) and value and all(_is_number(leaf) for leaf in jax.tree.leaves(value)):
        with suppress(ValueError):  # it may be ragged
            if (array := np.asarray(value)).dtype.kind in "iufc":
                return array
    return value


def _widened(array: np.ndarray) -> np.ndarray:
    """In 64 bits, so that a float32 axis does not pull the function's arithmetic down with it."""
    if array.dtype == np.uint32 and array.ndim and array.shape[-1] == 2:  # the keys of `jax.random.PRNGKey`
        return array
    traced = np.iinfo(jax.dtypes.canonicalize_dtype(np.int64))
    if array.dtype.kind in "iu" and (int(array.min(initial=0)) < traced.min or int(array.max(initial=0)) > traced.max):
        return array.astype(object)  # only Python's integers hold these
    wide = {"i": np.int64, "u": np.int64, "f": np.float64, "c": np.complex128}.get(array.dtype.kind)
    return array if wide is None else array.astype(wide, copy=False)


@dataclass(frozen=True)
class Grid:
    """Named dimensions and the arguments that vary along them. Points are numbered in C order."""

    sizes: dict[str, int]
    columns: dict[str, Column]
    along: dict[str, str]
    """The dimension along which each argument varies."""
    labels: dict[str, np.ndarray]
    """The coordinates of the arguments that have any."""

    @property
    def count(self) -> int:
        return math.prod(self.sizes.values())

    def positions(self, points: Int[np.ndarray, " points"]) -> dict[str, Int[np.ndarray, " points"]]:
        """Where in its column each argument of these points is."""
        indices = np.unravel_index(points, tuple(self.sizes.values())) if self.sizes else ()
        by_dimension = dict(zip(self.sizes, indices, strict=True))
        return {name: by_dimension[dimension] for name, dimension in self.along.items()}

    def arguments(self, point: int) -> dict[str, Any]:
        """One point, as a caller would pass it by hand."""
        return {name: self.columns[name].value(at[0]) for name, at in self.positions(np.array([point])).items()}

    def describe(self, point: int) -> str:
        """One point, by its labels."""
        return ", ".join(
            f"{name}={self.labels[name][at].tolist()[0]!r}" if name in self.labels else f"{name} number {at[0]}"
            for name, at in self.positions(np.array([point])).items()
        )

    def without(self, name: str) -> "Grid":
        """The grid of the other axes."""
        parts: list[dict[str, Any]] = [self.sizes, self.columns, self.along, self.labels]
        return Grid(*({key: value for key, value in part.items() if key != name} for part in parts))


def read_grid(axes: Any) -> Grid:
    """A grid from a dict of axes, a list of points, or a pandas table of points."""
    if isinstance(axes, Mapping):
        _check_names(axes)
        return _grid_of(axes)
    if hasattr(axes, "columns") and hasattr(axes, "iloc"):
        _check_names(axes.columns)
        return _grid_of({name: axes[name].to_numpy() for name in axes.columns}, POINT)
    points: list[Any] = list(axes) if isinstance(axes, Iterable) and not isinstance(axes, str) else [None]
    if not all(isinstance(point, Mapping) for point in points):
        raise TypeError(
            "axes must be a dict of name to values, such as {'load': [0.5, 0.9]}, or a list of points, such as "
            f"[{{'load': 0.5}}, {{'load': 0.9}}]; got {type(axes).__name__}."
        )
    names = points[0].keys() if points else {}
    _check_names(names)
    for number, point in enumerate(points):
        if point.keys() != names:
            raise ValueError(
                f"axes: point {number} has the names {list(point)} but point 0 has {list(names)}. "
                "Give every point the same names."
            )
    return _grid_of({name: [point[name] for point in points] for name in names}, POINT)


def labels_of(values: Sequence[Any] | np.ndarray) -> np.ndarray | None:
    """Coordinates for scalars: numbers as they are, anything mixed as text. Models and vectors have none."""
    if isinstance(values, np.ndarray) and values.dtype.kind != "O":
        return values if values.ndim == 1 else None
    if all(isinstance(value, Number | np.bool_) or _is_scalar_array(value) for value in values):
        return np.asarray(values.tolist() if isinstance(values, np.ndarray) else values)
    if all(value is None or isinstance(value, str | Number) for value in values):
        return np.array([str(value) for value in values])
    return None


def _grid_of(axes: Mapping[str, Any], dimension: str | None = None) -> Grid:
    """Each argument varies along a dimension of its own, or all along one `dimension`."""
    grid = Grid({}, {}, {}, {})
    for name, given in axes.items():
        values = _read_values(name, given.values() if isinstance(given, Mapping) else given)
        grid.columns[name] = column(values)
        grid.along[name] = dimension or name
        grid.sizes[dimension or name] = len(values)
        if isinstance(given, Mapping):
            labels = labels_of(list(given))
            grid.labels[name] = np.array([str(label) for label in given]) if labels is None else labels
        elif (labels := labels_of(grid.columns[name].values)) is not None:
            grid.labels[name] = labels
    return grid


def _check_names(names: Iterable[Any]) -> None:
    names = list(names)
    if not names:
        raise ValueError("axes is empty: give at least one axis, such as {'load': [0.5, 0.9]}, or one point.")
    for name in names:
        if not isinstance(name, str):
            raise TypeError(f"axes: the name {name!r} is not a string. Each name is a keyword argument of fn.")


def _read_values(name: str, given: Any) -> Sequence[Any] | np.ndarray:
    is_single = not isinstance(given, Iterable) or getattr(given, "ndim", None) == 0
    if is_single or isinstance(given, str | bytes | set | frozenset):
        raise TypeError(
            f"axes[{name!r}] must list its values in order; got one {type(given).__name__}. "
            "Write [value] for an axis of one value, or fix the value inside fn."
        )
    values: Sequence[Any] | np.ndarray
    if isinstance(given, range):
        if len(given) > MAX_AXIS_LENGTH:
            raise ValueError(f"axes[{name!r}] has {len(given):,} values; the limit is {MAX_AXIS_LENGTH:,}.")
        values = np.arange(given.start, given.stop, given.step)
    elif hasattr(given, "__array__") and not is_random_key(given):
        values = np.array(given)  # a copy: the result's labels must not change with the caller's array
    else:
        values = list(given)
    if len(values) == 0:
        raise ValueError(f"axes[{name!r}] is empty: give it at least one value.")
    return values


def _is_scalar_array(value: Any) -> bool:
    return isinstance(value, np.ndarray | jax.Array) and value.ndim == 0 and not is_random_key(value)
