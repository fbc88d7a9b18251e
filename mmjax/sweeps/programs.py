"""A swept function as a program for one point, compiled for chunks of rows that fit the memory.

The function is traced afresh in every sweep, so a changed closure or global is always seen. What is left once its
numbers are taken out is the program's structure, and compiled code is cached under that.
"""

import functools
import importlib
import itertools
import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int

from ..numerics import reports
from ..numerics.checks import has_float64, is_traced
from ..numerics.compiling import MOST_MAPPINGS, cpu_options, memory_mappings
from ..numerics.iteration import in_chunks
from ..numerics.jax_internals import Body, calls_python, converted, lowered_digest
from .hosts import LANES, Machine, power_below

Value = TypeVar("Value")


class Recent(Generic[Value]):
    """A cache of the entries last used."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, Value] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Value | None:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            return self._entries.get(key)

    def put(self, key: Hashable, value: Value) -> None:
        with self._lock:
            self._entries[key] = value
        self.keep(self._capacity)

    def keep(self, count: int) -> None:
        """Forget all but the last `count` entries."""
        with self._lock:
            while len(self._entries) > count:
                self._entries.popitem(last=False)


Reports = Int[np.ndarray, "rows points 3"]
Outcome = tuple[list[np.ndarray], Reports]

# A chunk's results are copied a few times on the host, so they may take only this share of its memory.
_RESULT_SHARE = 32
# An accelerator's compiler may run parts of a program, so a row's memory is first measured on a chunk this narrow.
_PROBE_WIDTH = 256

_KEPT_PROGRAMS = 64

_by_text: Recent[jax.stages.Compiled] = Recent(_KEPT_PROGRAMS)
_text_keys: Recent[Hashable] = Recent(2 * _KEPT_PROGRAMS)

_NAN = np.array(np.nan)


@dataclass(frozen=True)
class PointProgram:
    """The computation for one point."""

    body: Body
    entries: tuple[int | None, ...]
    """For each value that the body holds, the entry of the report whose ref it is, or None for a constant."""
    constants: list[Any]
    """The last is the filler for the result of a measure that fails."""
    inputs: Sequence[jax.ShapeDtypeStruct]
    result: Any
    """The result's tree, with a shape and a dtype at each leaf."""

    @property
    def traces_buffer(self) -> bool:
        return reports.BUFFER in self.entries

    @property
    def result_bytes(self) -> int:
        return sum(8 * math.prod(leaf.shape) for leaf in jax.tree.leaves(self.result))

    @property
    def used_inputs(self) -> list[bool]:
        """For each input, whether the result depends on it."""
        return self.body.used_inputs(len(jax.tree.leaves(self.result)))[1:]

    @property
    def structure(self) -> Hashable:
        """Equal for two programs only if they compute the same function of their constants and inputs."""
        return self.entries, self.body.structure

    def __call__(self, constants: list[Any], inputs: list[Array]) -> tuple[list[Array], Int[Array, " 3"]]:
        """The result's leaves and the point's report. It must run under a `vmap`."""
        refs = [jax.new_ref(jnp.zeros((), int)) for _ in reports.placeholders()]
        rest = iter(constants)
        held = [next(rest) if entry is None else refs[entry] for entry in self.entries]
        *leaves, is_bad = self.body(held, [next(rest), *inputs])
        leaves = [jnp.zeros(leaf.shape) if leaf.dtype == jax.dtypes.float0 else leaf for leaf in leaves]
        return leaves, jnp.stack([*(ref[...] for ref in refs), is_bad])


def trace(
    function: Callable[..., Any], inputs: Sequence[jax.ShapeDtypeStruct], channel: reports.Channel | None
) -> PointProgram:
    """Trace `function` now, whatever JAX remembers of it."""
    places = {id(ref): entry for entry, ref in enumerate(reports.placeholders())}

    def reporting(filler: Array, *leaves: Array) -> Any:
        return reports.with_reports(lambda: function(*leaves), channel, filler)

    body, held, (result, _) = converted(reporting, [_NAN, *inputs])
    if is_traced(held):
        raise RuntimeError(
            "sweep was called under jit, grad or vmap, but it runs its own chunks and returns an xarray result. "
            "Move the transformation inside fn, or use jax.vmap in place of sweep."
        )
    numbers = [value for value in held if id(value) not in places]
    constants = [value if isinstance(value, jax.Array) else np.array(value) for value in numbers]
    return PointProgram(body, tuple(places.get(id(value)) for value in held), [*constants, _NAN], inputs, result)


class ChunkShape(NamedTuple):
    """The shape of the work that one device does at a time."""

    width: int  # rows
    shared: int | None = None  # the input that is the shared axis
    points: int = 1  # in a row
    piece: int = 1  # those of them that go through together


class Executable:
    """A program compiled for `size` rows at a time, which are spread evenly over the machine's devices."""

    def __init__(self, program: PointProgram, machine: Machine, chunk: ChunkShape) -> None:
        self.size = chunk.width * len(machine.devices)
        self.compiled = _compiled(program, machine, chunk)
        self.chunk = chunk
        self._x64 = has_float64()  # the caller may have set it for its own thread alone
        self._constants = jax.device_put(program.constants, _shardings(machine)[0])

    def __call__(self, inputs: Sequence[np.ndarray], count: int, filler: float = np.nan) -> Outcome:
        """The results and the reports of `count` rows, at most `size`."""
        if count < self.size:
            padded = np.minimum(np.arange(self.size), count - 1)
            inputs = [leaf if place == self.chunk.shared else leaf[padded] for place, leaf in enumerate(inputs)]
        constants = self._constants
        if not np.isnan(filler):
            constants = [*constants[:-1], np.array(filler, constants[-1].dtype)]
        with jax.enable_x64(self._x64):
            leaves, report = self.compiled(constants, list(inputs))
        return [np.asarray(leaf)[:count] for leaf in leaves], np.asarray(report)[:count]


class WithCallbacks(Executable):
    """A program that reports through host callbacks, which cannot tell whose report they hear.

    So a chunk from which anything is heard is done again, one point at a time.
    """

    def __init__(self, program: PointProgram, machine: Machine, chunk: ChunkShape) -> None:
        super().__init__(program, machine, chunk)
        self._single = functools.cache(lambda: Executable(program, Machine(machine.devices[:1]), ChunkShape(1)))

    def __call__(self, inputs: Sequence[np.ndarray], count: int, filler: float = np.nan) -> Outcome:
        with reports.callbacks_heard() as heard, jax.enable_x64(self._x64):
            together = super().__call__(inputs, count, filler)
            if not heard.any():
                return together
            single = self._single()

        def one_point(row: int, at: int) -> Outcome:
            point = [leaf[at if place == self.chunk.shared else row, None] for place, leaf in enumerate(inputs)]
            with reports.callbacks_heard() as heard:
                leaves, report = single(point, 1, filler)
                return leaves, report + np.append(heard, 0)

        points = itertools.starmap(one_point, np.ndindex(count, self.chunk.points))
        return jax.tree.map(lambda whole, *parts: np.concatenate(parts).reshape(whole.shape), together, *points)


def fitted(program: PointProgram, machine: Machine, row: ChunkShape, count: int) -> ChunkShape:
    """The chunk for `count` rows like `row`: as wide as pays, and as the memory allows."""

    def measured(chunk: ChunkShape) -> int:
        memory = _compiled(program, machine, chunk).memory_analysis()
        return memory.temp_size_in_bytes + memory.output_size_in_bytes if memory else 0

    chunk = row._replace(width=machine.width(_RESULT_SHARE * row.points * program.result_bytes, count))
    if not machine.is_cpu and chunk.width > _PROBE_WIDTH:
        row_bytes = measured(chunk._replace(width=_PROBE_WIDTH)) // _PROBE_WIDTH
        chunk = chunk._replace(width=min(chunk.width, machine.width(row_bytes, count)))
    while (needed := measured(chunk)) > machine.chunk_bytes and chunk.width * chunk.piece > 1:
        together = min(chunk.width, LANES) if machine.is_cpu else chunk.width
        points = together * chunk.piece * machine.chunk_bytes // needed
        chunk = chunk._replace(width=power_below(points // chunk.piece), piece=min(chunk.piece, max(points, 1)))
    return chunk


def traced_chunk(program: PointProgram, machine: Machine, chunk: ChunkShape) -> jax.stages.Traced:
    """The traced function of (constants, inputs), whose results have the axes (rows, points of a row, ...)."""
    places = range(len(program.inputs))

    def one_row(constants: list[Any], inputs: list[jax.Array]) -> Any:
        if chunk.shared is None:
            return jax.tree.map(lambda leaf: leaf[None], program(constants, inputs))

        def at(value: jax.Array) -> Any:
            return program(constants, [value if place == chunk.shared else inputs[place] for place in places])

        return in_chunks(jax.vmap(at), inputs[chunk.shared], chunk.piece)

    def all_rows(constants: list[Any], inputs: list[jax.Array]) -> Any:
        def row_of(own: dict[int, jax.Array]) -> Any:
            return one_row(constants, [own.get(place, inputs[place]) for place in places])

        own = {place: inputs[place] for place in places if place != chunk.shared}
        if not machine.is_cpu or chunk.width <= LANES or chunk.width % LANES:
            return jax.vmap(row_of, axis_size=chunk.width)(own)
        blocks = jax.tree.map(lambda leaf: leaf.reshape(chunk.width // LANES, LANES, *leaf.shape[1:]), own)
        in_lanes = jax.vmap(row_of, axis_size=LANES)
        results = lax.scan(lambda _, block: (None, in_lanes(block)), None, blocks, chunk.width // LANES)[1]
        return jax.tree.map(lambda leaf: leaf.reshape(chunk.width, *leaf.shape[2:]), results)

    whole, spread = _shardings(machine)
    given = (whole, [whole if place == chunk.shared else spread for place in places])
    function = all_rows
    if len(machine.devices) > 1:
        # Each device runs its own loops to their own ends; nothing passes between devices.
        specs: Any = jax.tree.map(lambda sharding: sharding.spec, given)
        function = jax.shard_map(all_rows, mesh=whole.mesh, in_specs=specs, out_specs=spread.spec, check_vma=False)
    rows = chunk.width * len(machine.devices)
    inputs = [
        jax.ShapeDtypeStruct((chunk.points if place == chunk.shared else rows, *leaf.shape), leaf.dtype)
        for place, leaf in enumerate(program.inputs)
    ]
    constants = [jax.ShapeDtypeStruct(constant.shape, constant.dtype) for constant in program.constants]
    return jax.jit(function, in_shardings=given, out_shardings=spread, keep_unused=True).trace(constants, inputs)


def _shardings(machine: Machine) -> tuple[NamedSharding, NamedSharding]:
    """How the constants, and how the rows, lie on the devices."""
    mesh = Mesh(np.array(machine.devices), ("rows",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("rows"))


def _compiled(program: PointProgram, machine: Machine, chunk: ChunkShape) -> jax.stages.Compiled:
    """Look for the program by its structure, then by its lowered text, and only then compile it."""
    by_structure = program.structure, machine, chunk
    if (compiled := _by_text.get(_text_keys.get(by_structure))) is not None:
        return compiled
    traced = traced_chunk(program, machine, chunk)
    lowered = traced.lower()
    text = lowered.as_text()
    by_text = lowered_digest(traced, text), lowered.in_tree, lowered.out_tree, machine
    key = by_structure if calls_python(text) else by_text
    if (compiled := _by_text.get(key)) is None:
        if memory_mappings() > MOST_MAPPINGS:
            _by_text.keep(_KEPT_PROGRAMS // 8)
        options = cpu_options() if machine.is_cpu else None
        with ThreadPoolExecutor(1) as meanwhile:
            meanwhile.submit(importlib.import_module, "xarray")  # it takes half a second, and XLA leaves Python idle
            compiled = lowered.compile(options)
        _by_text.put(key, compiled)
    _text_keys.put(by_structure, key)
    return compiled
