"""Computing rows: in compiled chunks, with limits that grow where they must; or by hand, as a check or a fallback."""

import math
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Inexact, Int

from ..models.buffers import MAX_BUFFER
from ..numerics.checks import has_float64
from ..numerics.reports import BAD, BAND, BUFFER, FAILED_CHECK, FAILED_MEASURE
from ..solvers.band import MAX_BAND
from .grid import Grid
from .hosts import LANES, Machine
from .layout import ResultLayout, common_form
from .plan import BAD_INPUT, Block, Limits, Plan, Rows, bound_for
from .programs import ChunkShape, Executable, PointProgram, Recent, Reports, WithCallbacks, fitted

Advance = Callable[[int], None]

# Results that are the same with each of these in place of a failed measure's NaN do not depend on that measure.
_FILLERS = (-1e38, 0.0, 1e38)

_COMPARED_POINTS = 32
# Between the 1e-9 of exact measures and the 1e-6 that an inversion promises, which it beats by far in practice.
_RTOL = 1e-7
# An entry that cancels to nothing beside the point's others, as in a gradient, is all rounding.
_ROUNDING = 1e-13
_IN_FLOAT32 = 1e-3, 1e-5


class _Task(NamedTuple):
    """The rows `rows[places]`, which belong to one block."""

    block: Block
    rows: Rows
    places: Rows


@dataclass
class Chunked:
    """Runs a plan's programs over chunks of rows, several chunks at a time."""

    plan: Plan
    layout: ResultLayout
    machine: Machine
    pool: Executor
    chunk_size: int | None
    # Only a few, since a sweep may have more programs than a process can hold.
    _executables: Recent[Executable] = field(default_factory=lambda: Recent(8))

    @property
    def rows_in_flight(self) -> int:
        """The rows that keep every core or device of one host busy once, in every block."""
        widths = (self._width(self._rows_of(block)) for block in self.plan.blocks.values())
        return sum(widths) * len(self.machine.devices) * self.machine.threads

    def evaluate(self, rows: Rows, advance: Advance) -> list[np.ndarray]:
        """Each variable, with the axes (rows, points of a row, ...)."""
        arrays = self.layout.empty(len(rows))
        for block, places in self.plan.split(rows) if len(rows) else ():
            executable = self._executable(block, self.plan.limits, self._rows_of(block))
            if executable is None:
                _void(arrays, places, np.ones((len(places), self.layout.points_per_row), bool))
                advance(len(places))
                continue
            task = _Task(block, rows, places)
            report = self._run(task, executable, arrays, advance)
            if report.any():
                widest = self._widen(task, executable, arrays, report)
                _void(arrays, places, (report[..., BAND] > 0) | (report[..., BUFFER] > 0))
                self._void_unsound(task, widest, arrays, report[..., BAD])
        return arrays

    def _widen(self, task: _Task, executable: Executable, arrays: list[np.ndarray], report: Reports) -> Executable:
        """Repeat, with ever wider limits, the rows that report one as too small, and bring `report` up to date."""
        limits = self.plan.limits
        # Sized for at least a few blocks of lanes, so that the count of hard points does not decide the shape.
        fewest = LANES * len(self.machine.devices) * self.machine.threads
        while True:
            # A limit below the sweep's own is one that the function has fixed.
            wants_band = (report[..., BAND] >= limits.band) & (limits.band < MAX_BAND)
            wants_bound = (report[..., BUFFER] > limits.max_buffer) & (report[..., BUFFER] <= MAX_BUFFER)
            again = np.asarray((wants_band | wants_bound).any(axis=1))
            if not again.any():
                return executable
            # Twice the first band mends most points. Then come longer strides, up to the reduction's limit.
            stride = 2 if limits.band == self.plan.limits.band else 3
            band = min(stride * limits.band, MAX_BAND) if wants_band.any() else limits.band
            limits = Limits(band, bound_for(report[wants_bound, BUFFER].max(initial=limits.max_buffer)))
            count = min(max(int(again.sum()), fewest), self._rows_of(task.block))
            wider = self._executable(task.block, limits, count)
            if wider is None or wider.compiled is executable.compiled:
                return executable
            executable = wider
            report[again] = self._run(task._replace(places=task.places[again]), executable, arrays)

    def _void_unsound(
        self, task: _Task, executable: Executable, arrays: list[np.ndarray], failure: Int[np.ndarray, "rows points"]
    ) -> None:
        """Make NaN the numbers that the function has made of the NaN of a bad input, as by comparing it."""
        shows = [np.isnan(array[task.places]).any(axis=tuple(range(2, array.ndim))) for array in arrays]
        _void(arrays, task.places, (failure == FAILED_CHECK) & ~np.any(shows, axis=0))
        pairs = zip(arrays, self.layout.variables, strict=True)
        _void([array for array, variable in pairs if variable.is_whole], task.places, failure == FAILED_CHECK)

        in_doubt = ((failure == FAILED_MEASURE) & ~np.all(shows, axis=0)).any(axis=1)
        if not in_doubt.any():
            return
        places = task.places[in_doubt]
        again = _Task(task.block, task.rows[places], np.arange(len(places)))
        trials = [self.layout.empty(len(places)) for _ in _FILLERS]
        for trial, filler in zip(trials, _FILLERS, strict=True):
            self._run(again, executable, trial, filler=filler)
        for array, first, *others in zip(arrays, *trials, strict=True):
            array[places] = np.where(np.all([other == first for other in others], axis=0), array[places], np.nan)

    def _rows_of(self, block: Block) -> int:
        """This host's share of a block's rows."""
        return -(-block.count // (self.layout.points_per_row * jax.process_count()))

    def _width(self, count: int) -> int:
        return self.chunk_size or self.machine.width(self.layout.row_bytes, count)

    def _executable(self, block: Block, limits: Limits, count: int) -> Executable | None:
        """The compiled program for `count` rows, or None if the function refuses them."""
        program = block.traced(limits)
        if isinstance(program, Exception):
            return None
        key = id(block), limits, self._width(count)
        if (executable := self._executables.get(key)) is None:
            executable = self._compile(block, limits, program, count)
            self._executables.put(key, executable)
        return executable

    def _compile(self, block: Block, limits: Limits, program: PointProgram, count: int) -> Executable:
        points = self.layout.points_per_row
        row = ChunkShape(self._width(count), self.plan.shared_input(block), points, points)

        def chunk_for(program: PointProgram) -> ChunkShape:
            return row if self.chunk_size else fitted(program, self.machine, row, count)

        try:
            return Executable(program, self.machine, chunk_for(program))
        except Exception:  # JAX refuses a ref in many ways; a failure with another cause comes again below
            with_callbacks = block.traced(limits, "callback")
            if not isinstance(with_callbacks, PointProgram):
                raise
        return WithCallbacks(with_callbacks, self.machine, chunk_for(with_callbacks))

    def _run(
        self,
        task: _Task,
        executable: Executable,
        arrays: list[np.ndarray],
        advance: Advance = lambda rows: None,
        filler: float = np.nan,
    ) -> Reports:
        """Compute the task's rows into their places in `arrays`."""

        def one_chunk(start: int) -> Reports:
            some = task.places[start : start + executable.size]
            leaves, report = executable(self.plan.inputs(task.block, task.rows[some]), len(some), filler)
            self.layout.put(arrays, some, leaves)
            return report

        found = []
        for report in self.pool.map(one_chunk, range(0, len(task.places), executable.size)):
            found.append(report)
            advance(len(report))
        return np.concatenate(found)


def _void(arrays: list[np.ndarray], places: Rows, where: Bool[np.ndarray, "rows points"]) -> None:
    rows, points = np.nonzero(where)
    for array in arrays:
        array[places[rows], points] = np.nan


@dataclass
class OneByOne:
    """Calls a function that cannot be traced, with concrete values."""

    function: Callable[..., Any]
    layout: ResultLayout
    example: Any
    rows_in_flight: int = 1

    def evaluate(self, rows: Rows, advance: Advance) -> list[np.ndarray]:
        arrays = self.layout.empty(len(rows))
        for place, row in enumerate(rows.tolist()):
            try:
                found = jax.tree.map(np.asarray, self.function(**self.layout.grid.arguments(row)))
            except BAD_INPUT:
                for array in arrays:
                    array[place] = np.nan
            else:
                self.layout.widen_types(common_form([self.example, found]))
                arrays = self.layout.as_held(arrays)
                self.layout.put(arrays, np.array([place]), jax.tree.leaves(found))
            advance(1)
        return arrays


def first_result(function: Callable[..., Any], grid: Grid) -> Any:
    """The result at some point. If `function` refuses a hundred points spread over the grid, its first error."""
    errors = []
    for point in np.unique(np.linspace(0, grid.count - 1, min(grid.count, 100)).astype(int)).tolist():
        try:
            return jax.tree.map(np.asarray, function(**grid.arguments(point)))
        except BAD_INPUT as error:
            errors.append(error)
    raise errors[0]


def by_hand(function: Callable[..., Any], grid: Grid, point: int) -> Any:
    """What `function` returns or raises for one point with concrete values."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return function(**grid.arguments(point))
    except Exception as error:  # this is only a second opinion, and the sweep must not be lost to it
        return error


def first_difference(function: Callable[..., Any], grid: Grid, work: Chunked) -> int | None:
    """A point at which the programs do not give what a call by hand returns, if a sample shows one."""
    plan = work.plan
    if not any(block.may_differ(plan.limits) for block in plan.blocks.values()):
        return None
    index = dict(zip(grid.sizes, _sample(tuple(grid.sizes.values())), strict=True))
    points = np.ravel_multi_index(tuple(index.values()), tuple(grid.sizes.values()))
    rows = np.zeros_like(points)
    for name, size in plan.rows.sizes.items():
        rows = rows * size + index[name]
    in_row = index[plan.shared] if plan.shared else np.zeros_like(points)
    found = [array[np.arange(len(rows)), in_row] for array in work.evaluate(rows, lambda rows: None)]
    tree: Any = jax.tree.structure(plan.programs()[0].result)
    for place, point in enumerate(points.tolist()):
        expected = by_hand(function, grid, point)
        if isinstance(expected, Exception):  # a trace may step around bad input
            continue
        if tree != jax.tree.structure(expected):
            return point
        for leaf, array in zip(map(np.asarray, jax.tree.leaves(expected)), found, strict=True):
            direct = np.zeros(leaf.shape) if leaf.dtype == jax.dtypes.float0 else leaf.astype(complex)
            if direct.shape != array.shape[1:] or not agree(array[place, None], direct[None]):
                return point
    return None


def agree(stored: Inexact[np.ndarray, "points ..."], fresh: Inexact[np.ndarray, "points ..."]) -> bool:
    """Whether two versions of some points differ by no more than another program may make them."""
    own_axes = tuple(range(1, fresh.ndim))
    largest = np.abs(fresh).max(own_axes, initial=0, where=np.isfinite(fresh), keepdims=True)
    rtol, rounding = (_RTOL, _ROUNDING) if has_float64() else _IN_FLOAT32
    return np.allclose(stored, fresh, rtol=rtol, atol=rounding * largest + 1e-300, equal_nan=True)


def _sample(sizes: tuple[int, ...]) -> list[Int[np.ndarray, " points"]]:
    """Indices along each axis: all points of a small grid, or else two corners and a Latin hypercube between them."""
    if math.prod(sizes) <= _COMPARED_POINTS:
        return list(np.indices(sizes).reshape(len(sizes), -1))
    random = np.random.default_rng(0)
    steps = [np.linspace(0, size - 1, _COMPARED_POINTS).round().astype(int) for size in sizes]
    return [np.array([even[0], even[-1], *random.permutation(even[1:-1])]) for even in steps]
