"""Which programs a sweep needs: what is traced, what stays a Python value, and which points go through together.

The work is done in rows. A row is one point, or all the points along the shared axis. That axis gets a `vmap` of its
own, under which JAX computes only once whatever does not depend on it: for an axis of buffers, the whole level
reduction. Any axis could be shared and give the same numbers, so its choice decides only the speed.
"""

import itertools
import math
from collections.abc import Callable, Collection, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from ..models.buffers import DEFAULT_MAX_BUFFER, MAX_BUFFER, default_max_buffer
from ..numerics.checks import StaticValueError
from ..numerics.jax_internals import array_bytes
from ..numerics.reports import Channel
from ..solvers.band import default_band
from .differences import WatchedInt, treats_tracers_apart, users_code
from .grid import Alike, Grid, column
from .programs import PointProgram, trace

BAD_INPUT = (ValueError, TypeError, ArithmeticError)
"""What the library or Python raises for a point that is bad in itself."""

UNTRACEABLE = (StaticValueError, jax.errors.JAXTypeError, jax.errors.JAXIndexError, OverflowError)
"""What a function raises when it needs a concrete value, or an integer of more than 64 bits."""

FAILED_TRACE = (*BAD_INPUT, *UNTRACEABLE, LookupError, AttributeError)

FIRST_BAND = 20
"""Enough for constant service at ordinary loads. Time is linear in the band, so the first try is a tight one."""

_LARGEST_ROW_BYTES = 2**26

Rows = Int[np.ndarray, " rows"]


class Limits(NamedTuple):
    """The static sizes that a sweep chooses for the measures."""

    band: int
    max_buffer: int


@dataclass
class Block:
    """The points whose arguments come from one stack each, and so share a program."""

    function: Callable[..., Any]
    stacks: dict[str, Alike]
    count: int
    _programs: dict[tuple[Limits, Channel | None], PointProgram | Exception] = field(default_factory=dict)
    _rehearsals: dict[frozenset[str], tuple[PointProgram | Exception, set[str]]] = field(default_factory=dict)

    def traced(self, limits: Limits, channel: Channel | None = "ref") -> PointProgram | Exception:
        """The program with these limits, or the error with which the function refuses these points."""
        if (limits, channel) not in self._programs:
            self._programs[limits, channel] = self._trace(limits, channel, lambda name, values, tracer: tracer)
        return self._programs[limits, channel]

    def rehearsed(self, limits: Limits, names: Collection[str]) -> tuple[PointProgram | Exception, set[str]]:
        """The program with the numbers of the arguments `names` concrete, and those that are unsafe to trace."""
        if (known := self._rehearsals.get(frozenset(names))) is not None:
            return known
        unsafe: set[str] = set()

        def at(extreme: Callable[[np.ndarray], np.generic]) -> PointProgram | Exception:
            def number(name: str, values: np.ndarray, tracer: jax.Array) -> Any:
                if name not in names or values.ndim > 1:
                    return tracer
                value = extreme(values).item()
                span = values.min().item(), values.max().item()
                return WatchedInt(value, span, frozenset({name}), unsafe) if type(value) is int else value

            return self._trace(limits, "ref", number)

        found = at(np.max)
        self._rehearsals[frozenset(names)] = at(np.min) if isinstance(found, Exception) else found, unsafe
        return self._rehearsals[frozenset(names)]

    def may_differ(self, limits: Limits) -> bool:
        """Whether there is a sign that the program is not what calls by hand would compute."""
        program = self.traced(limits)
        if isinstance(program, Exception):
            return False
        with users_code() as codes:  # it slows a trace down, so it watches a second one, which JAX's caches make short
            again = self._trace(limits, "ref", lambda name, values, tracer: tracer)
        if isinstance(again, Exception) or any(isinstance(found, Exception) for found, _ in self._rehearsals.values()):
            return True
        is_impure = list(map(array_bytes, again.constants)) != list(map(array_bytes, program.constants))
        names = [name for name, stack in self.stacks.items() for _ in stack.leaves]
        ignored = set(names) - set(itertools.compress(names, program.used_inputs))
        return is_impure or bool(ignored) or treats_tracers_apart(codes, program.body.has_step("or"))

    def _trace(
        self, limits: Limits, channel: Channel | None, number: Callable[[str, np.ndarray, jax.Array], Any]
    ) -> PointProgram | Exception:
        def call(*tracers: jax.Array) -> Any:
            rest = iter(tracers)
            point = {
                name: stack.build([number(name, values, next(rest)) for values in stack.leaves])
                for name, stack in self.stacks.items()
            }
            return self.function(**point)

        leaves = [leaf for stack in self.stacks.values() for leaf in stack.leaves]
        try:
            with default_band(limits.band), default_max_buffer(limits.max_buffer):
                return trace(call, [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in leaves], channel)
        except FAILED_TRACE as error:
            return error


def cut(function: Callable[..., Any], grid: Grid) -> dict[tuple[int, ...], Block]:
    """One block for each combination of kinds that occurs, by the kind of value in each column."""
    choices: list[list[tuple[dict[str, int], int]]] = []
    for dimension, size in grid.sizes.items():
        varied = [name for name in grid.columns if grid.along[name] == dimension and len(grid.columns[name].stacks) > 1]
        if not varied:
            choices.append([({}, size)])
            continue
        rows, counts = np.unique([grid.columns[name].kinds for name in varied], axis=1, return_counts=True)
        combinations = [dict(zip(varied, row, strict=True)) for row in rows.T.tolist()]
        choices.append(list(zip(combinations, counts.tolist(), strict=True)))
    blocks = {}
    for choice in itertools.product(*choices):
        kinds = dict.fromkeys(grid.columns, 0) | {name: kind for part, _ in choice for name, kind in part.items()}
        stacks = {name: grid.columns[name].stacks[kind] for name, kind in kinds.items()}
        blocks[tuple(kinds.values())] = Block(function, stacks, math.prod(count for _, count in choice))
    return blocks


@dataclass(frozen=True)
class Plan:
    """A function and its grid, cut into blocks, with the limits to try first."""

    grid: Grid
    blocks: dict[tuple[int, ...], Block]
    limits: Limits
    shared: str | None = None

    @cached_property
    def rows(self) -> Grid:
        """The grid whose points are the rows."""
        return self.grid.without(self.shared) if self.shared else self.grid

    def programs(self) -> list[PointProgram]:
        return [found for block in self.blocks.values() if isinstance(found := block.traced(self.limits), PointProgram)]

    def errors(self) -> Iterator[Exception]:
        return (found for block in self.blocks.values() if isinstance(found := block.traced(self.limits), Exception))

    def split(self, rows: Rows) -> Iterator[tuple[Block, Rows]]:
        """Each block that has any of `rows`, with their places in `rows`."""
        if len(self.blocks) == 1:
            yield next(iter(self.blocks.values())), np.arange(len(rows))
            return
        at = self.rows.positions(rows)
        kinds = [values.kinds[at.get(name, np.zeros_like(rows))] for name, values in self.grid.columns.items()]
        order = np.lexsort(kinds)
        ordered = np.stack(kinds, axis=1)[order]
        starts = np.flatnonzero(np.diff(ordered, axis=0, prepend=-1).any(axis=1))
        for start, places in zip(starts, np.split(order, starts[1:]), strict=True):
            yield self.blocks[tuple(ordered[start].tolist())], places

    def inputs(self, block: Block, rows: Rows) -> list[np.ndarray]:
        """The traced arguments, with an entry for each of `rows`; of the shared axis, all its values."""
        at = self.rows.positions(rows)
        return [
            leaf if name == self.shared else leaf[self.grid.columns[name].rows[at[name]]]
            for name, stack in block.stacks.items()
            for leaf in stack.leaves
        ]

    def shared_input(self, block: Block) -> int | None:
        """The place of the shared axis among the inputs."""
        names = [name for name, stack in block.stacks.items() for _ in stack.leaves]
        return names.index(self.shared) if self.shared else None


def make_plan(function: Callable[..., Any], grid: Grid, band: int) -> Plan:
    """The plan with the fewest programs. Raises what `function` raises if it takes none of the points."""
    integers = {name for name, values in grid.columns.items() if values.has_traced_integers()}

    def planned(static: set[str]) -> Plan:
        columns = {name: column(grid.columns[name].values, static_integers=True) for name in static}
        changed = replace(grid, columns=grid.columns | columns)
        likeliest = [name for name in _possible_buffers(changed) if name in integers][:1]
        bound = _bound_of(changed, likeliest[0]) if likeliest else DEFAULT_MAX_BUFFER
        return Plan(changed, cut(function, changed), Limits(band, bound))

    def needed_beside(static: set[str], plan: Plan) -> set[str]:
        """The other integers that must be static. Each may reveal more, which a branch or an error had hidden."""
        traced = integers - static
        unsafe = {name for block in plan.blocks.values() for name in block.rehearsed(plan.limits, traced)[1]}
        if unsafe or _traces(plan):
            return unsafe
        for name in sorted(traced):
            if len(traced) > 1 and _traces(planned(static | traced - {name})):
                traced.remove(name)
        return traced

    static: set[str] = set()
    plan = planned(static)
    while static != integers and (needed := needed_beside(static, plan)):
        static |= needed
        plan = planned(static)
    for error in plan.errors():
        if isinstance(error, UNTRACEABLE) or not isinstance(error, BAD_INPUT):
            raise error
    if not plan.programs():
        raise next(plan.errors())
    return _with_buffer_axis(plan)


def bound_for(size: float) -> int:
    """The next of a few bounds, so that axes of similar buffers share their compiled code."""
    power = max(1 << (math.ceil(size) - 1).bit_length(), 16)
    step = power if power <= 64 else power // 8
    return min(math.ceil(size / step) * step, MAX_BUFFER)


def _traces(plan: Plan) -> bool:
    """Whether some block traces, and none asks for a concrete value."""
    return not any(isinstance(error, UNTRACEABLE) for error in plan.errors()) and bool(plan.programs())


def _possible_buffers(grid: Grid) -> list[str]:
    """The arguments that are plain numbers and could set a buffer, the likeliest first."""
    numbers = {name: found for name, values in grid.columns.items() if (found := values.traced_numbers()) is not None}

    def likelihood(name: str) -> tuple[bool, bool, int]:
        return "buffer" in name.lower(), numbers[name].dtype.kind == "i", len(numbers[name])

    return sorted((name for name in numbers if (numbers[name] >= 1).any()), key=likelihood, reverse=True)


def _bound_of(grid: Grid, name: str) -> int:
    values = np.asarray(grid.columns[name].values)
    return bound_for(values[values <= MAX_BUFFER].max(initial=1))


def _with_buffer_axis(plan: Plan) -> Plan:
    """The plan with the axis that sets a traced buffer shared, and with its largest value as the first bound."""
    traced = [(block, block.traced(plan.limits)) for block in plan.blocks.values()]
    block = next((block for block, found in traced if isinstance(found, PointProgram) and found.traces_buffer), None)
    if block is None:
        return plan

    def sets_buffer(name: str) -> bool:
        found = block.rehearsed(plan.limits, {name})[0]
        return isinstance(found, PointProgram) and not found.traces_buffer

    # A buffer that is passed into a `jit` is traced in any case, and then its name or its type must tell.
    possible = _possible_buffers(plan.grid)
    likely = (name for name in possible if "buffer" in name.lower() or plan.grid.columns[name].has_traced_integers())
    name = next(filter(sets_buffer, possible), None) or next(likely, None)
    if name is None:
        return replace(plan, limits=plan.limits._replace(max_buffer=DEFAULT_MAX_BUFFER))
    row_bytes = plan.grid.sizes.get(name, 0) * plan.programs()[0].result_bytes
    is_shared = plan.grid.along[name] == name and row_bytes <= _LARGEST_ROW_BYTES
    limits = plan.limits._replace(max_buffer=_bound_of(plan.grid, name))
    bounded = replace(plan, limits=limits, shared=name if is_shared else None)
    return bounded if len(bounded.programs()) == len(plan.programs()) else plan
