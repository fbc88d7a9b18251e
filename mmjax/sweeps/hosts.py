"""The devices that a sweep may use, and what the processes of a `jax.distributed` run tell each other.

With one process, nothing is sent.
"""

import io
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import Int, UInt8

LANES = 32
"""The rows that go through a CPU's cache together."""

# (rows for each core, chunk width). Padding is wasted work, and a point of a small grid may take seconds.
_CPU_WIDTHS = ((2**21, 4096), (1024, 256), (24, LANES), (3, 4), (0, 1))
_WIDEST_ON_ACCELERATOR = 2**16
_CPU_CHUNK_BYTES = 2**29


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
        return limit // (4 * self.threads) if limit else _CPU_CHUNK_BYTES

    def width(self, row_bytes: int, count: int) -> int:
        """The rows that a device takes at once, of `count` rows that need `row_bytes` each.

        Few widths are ever chosen, so that grids of different sizes share compiled code.
        """
        fits = power_below(self.chunk_bytes // max(row_bytes, 1))
        if not self.is_cpu:
            share = -(-count // len(self.devices))
            return min(fits, _WIDEST_ON_ACCELERATOR, power_below(2 * share - 1))
        share = -(-count // (len(self.devices) * self.threads))
        return min(fits, next(width for least, width in _CPU_WIDTHS if share >= least))


def machine_of(devices: Sequence[Any] | None) -> Machine:
    """The machine that the argument `devices` names."""
    if devices is None:
        return Machine(tuple(jax.local_devices()))
    chosen = tuple(devices) if isinstance(devices, Sequence) else (devices,)
    mine = tuple(dict.fromkeys(d for d in chosen if getattr(d, "process_index", None) == jax.process_index()))
    if not all(hasattr(device, "platform") for device in chosen) or len({device.platform for device in mine}) != 1:
        raise ValueError(f"devices must list devices of one kind, such as jax.local_devices()[:1]; got {devices!r}.")
    return Machine(mine)


def memory_bytes() -> int | None:
    """The memory of this host, where the system tells it."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):
        return None


def power_below(number: int) -> int:
    """The largest power of two that is at most `number`, and at least 1."""
    return 1 << max(number.bit_length() - 1, 0)


def is_leader() -> bool:
    """Whether this is the process that shows progress and touches the store."""
    return jax.process_index() == 0


def share(rows: Int[np.ndarray, " rows"], process: int | None = None) -> Int[np.ndarray, " share"]:
    """The rows that a process computes. They are dealt in turn, so that a hard corner is spread over all."""
    return rows[jax.process_index() if process is None else process :: jax.process_count()]


def exchange(arrays: list[np.ndarray], count: int) -> list[np.ndarray]:
    """All `count` rows of each array, from the share of them that this process has computed."""
    if jax.process_count() == 1:
        return arrays
    places = np.arange(count)
    wholes = []
    for array in arrays:
        whole = np.empty((count, *array.shape[1:]), array.dtype)
        mine = np.zeros_like(share(whole, 0))
        mine[: len(array)] = array
        for process, part in enumerate(_gather(mine.tobytes()) if mine.size else ()):
            theirs = share(places, process)
            whole[theirs] = part.view(array.dtype).reshape(mine.shape)[: len(theirs)]
        wholes.append(whole)
    return wholes


def from_leader(action: Callable[[], list[np.ndarray] | None]) -> list[np.ndarray]:
    """Run `action` in the leader alone. Every process gets its arrays, or raises if it failed."""
    if jax.process_count() == 1:
        return action() or []
    from jax.experimental.multihost_utils import broadcast_one_to_all

    file = io.BytesIO()
    failure = None
    if is_leader():
        try:
            if arrays := action():
                np.savez(file, *arrays)
        except Exception as error:  # the others must hear of it, or they would wait for ever
            failure = error
    answer = str(failure).encode() if failure else file.getvalue()
    header = np.array([len(answer), bool(failure), isinstance(failure, ValueError)])
    length, failed, refused = broadcast_one_to_all(header)
    if length:
        sent = np.frombuffer(answer.ljust(length, b"\0"), np.uint8)
        answer = np.asarray(broadcast_one_to_all(sent), np.uint8).tobytes()
    if failed:
        raise failure or (ValueError if refused else RuntimeError)(answer.decode())
    return list(np.load(io.BytesIO(answer)).values()) if answer else []


def all_hold(condition: bool) -> bool:
    """Whether a condition holds in every process."""
    return bool(_gather(bytes([condition])).all())


def check_same(digest: bytes) -> None:
    """Refuse to mix the answers of processes that were given different work."""
    if jax.process_count() > 1 and len(np.unique(_gather(digest), axis=0)) > 1:
        raise ValueError(
            "The processes of this run were given different axes or functions. Every process must call sweep with "
            "the same arguments and the same versions of mmjax and JAX; seed any random grid."
        )


def _gather(data: bytes) -> UInt8[np.ndarray, "processes bytes"]:
    from jax.experimental.multihost_utils import process_allgather

    return np.asarray(process_allgather(np.frombuffer(data, np.uint8)))
