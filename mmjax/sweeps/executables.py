"""Compiling a program for chunks of points, sized to the machine, and remembering what was compiled."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Int

from ..numerics.compiling import cpu_options
from .tracing import Program, Recent, lowered_digest

LANES = 32
"""The points that the level scan takes through a CPU's cache together."""

# (points for each core, chunk width). Padding is wasted work, and a point of a small grid may take seconds.
_CPU_WIDTHS = ((1024, 256), (24, LANES), (3, 4), (0, 1))
_WIDEST_ON_ACCELERATOR = 2**16
_CACHE_BYTES = 2**24
_CPU_CHUNK_BYTES = 2**28
_LIVE_ARRAYS = 4  # a program holds about this many arrays of its largest size at once

_known = Recent(512)  # two keys for each executable


@dataclass(frozen=True)
class Machine:
    """The devices of this process that a sweep may use."""

    devices: tuple[Any, ...]

    @property
    def is_cpu(self) -> bool:
        return self.devices[0].platform == "cpu"

    @property
    def threads(self) -> int:
        """Chunks in flight: one a core on a CPU; two on an accelerator, so that copying overlaps computing."""
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
        return -(-cores // len(self.devices)) if self.is_cpu else 2

    @property
    def chunk_bytes(self) -> int:
        """The memory that one chunk may take on one device."""
        limit = None if self.is_cpu else (self.devices[0].memory_stats() or {}).get("bytes_limit")
        return limit // (2 * self.threads) if limit else _CPU_CHUNK_BYTES

    def width(self, footprint: int, count: int) -> int:
        """The points a device takes at once, of `count` points that write `footprint` bytes each.

        Few widths are ever chosen, so that grids of different sizes share compiled code.
        """
        fits = _power_below(self.chunk_bytes // (_LIVE_ARRAYS * footprint))
        if not self.is_cpu:
            share = -(-count // len(self.devices))
            return min(fits, _WIDEST_ON_ACCELERATOR, _power_below(2 * share - 1))
        share = -(-count // (len(self.devices) * self.threads))
        wanted = next(width for least, width in _CPU_WIDTHS if share >= least)
        return min(fits, wanted, max(LANES, _power_below(_CACHE_BYTES // footprint)))


class Executable:
    """A program compiled for `size` points at a time, which are spread evenly over the machine's devices."""

    def __init__(self, program: Program, machine: Machine, width: int) -> None:
        self.size = width * len(machine.devices)
        self._compiled = _compiled(program, machine, width)
        self._constants = jax.device_put(program.constants, _shardings(machine)[0])

    def __call__(self, inputs: Sequence[np.ndarray], count: int) -> tuple[list[np.ndarray], Int[np.ndarray, "count 2"]]:
        """The results and the NaN counts of `count` points, at most `size`."""
        if count < self.size:
            inputs = [leaf[np.minimum(np.arange(self.size), count - 1)] for leaf in inputs]
        with jax.enable_x64(True):  # the caller may have set it for its own thread alone
            leaves, nans = self._compiled(self._constants, list(inputs))
        return [np.asarray(leaf)[:count] for leaf in leaves], np.asarray(nans)[:count]


def chunk_function(program: Program, machine: Machine, width: int) -> Any:
    """The jitted function of (constants, inputs with `width` rows a device)."""
    shared, spread = _shardings(machine)
    chunk = jax.vmap(program.function(), in_axes=(None, 0), axis_size=width)
    if len(machine.devices) > 1:
        # Each device runs its own loops to their own ends; nothing passes between devices.
        specs: dict[str, Any] = {"in_specs": (shared.spec, spread.spec), "out_specs": spread.spec}
        chunk = jax.shard_map(chunk, mesh=shared.mesh, check_vma=False, **specs)
    return jax.jit(chunk, in_shardings=(shared, spread), out_shardings=spread, keep_unused=True)


def _shardings(machine: Machine) -> tuple[NamedSharding, NamedSharding]:
    """How the constants, and how the points, lie on the devices."""
    mesh = Mesh(np.array(machine.devices), ("points",))
    return NamedSharding(mesh, PartitionSpec()), NamedSharding(mesh, PartitionSpec("points"))


def _compiled(program: Program, machine: Machine, width: int) -> Any:
    """Look for the program by its structure, then by its lowered text, and only then compile it."""
    by_structure = program.structure, machine, width
    if (compiled := _known.get(by_structure)) is not None:
        return compiled
    size = width * len(machine.devices)
    inputs = [jax.ShapeDtypeStruct((size, *leaf.shape), leaf.dtype) for leaf in program.inputs]
    constants = [jax.ShapeDtypeStruct(constant.shape, constant.dtype) for constant in program.constants]
    traced = chunk_function(program, machine, width).trace(constants, inputs)
    lowered = traced.lower()
    text = lowered_digest(traced, lowered)
    by_text = by_structure if program.calls_python else (text, lowered.in_tree, lowered.out_tree, machine)
    if (compiled := _known.get(by_text)) is None:
        compiled = lowered.compile(cpu_options() if machine.is_cpu else None)
        _known.put(by_text, compiled)
    _known.put(by_structure, compiled)
    return compiled


def _power_below(number: int) -> int:
    """The largest power of two that is at most `number`, and at least 1."""
    return 1 << max(number.bit_length() - 1, 0)
