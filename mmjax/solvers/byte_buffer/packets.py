"""The packets of a `ByteQueue`."""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...models.base import checked
from ...models.byte_queue import BITS_A_BYTE, ByteQueue, memory_taken
from ...models.queue import Queue
from ...models.service import laws
from ...models.service.bounded import Deterministic
from ...numerics.checks import is_traced
from ...numerics.counting import Series

TINY = 1e-70  # keeps a quotient and its second derivative finite


def has_one_size(queue: ByteQueue) -> bool:
    return laws.is_constant(queue.sizes) or queue.sizes.times.shape == (1,)  # type: ignore[union-attr]


def packet_queue(queue: ByteQueue) -> Queue:
    """The same queue in packets, if they have one size."""
    queue = checked(queue)
    size = laws.mean(queue.sizes)
    places = lax.stop_gradient(queue.buffer / memory_taken(size, queue.cell))
    # A buffer that is a whole number of packets but for rounding holds them. One that is NaN holds none.
    places = jnp.nan_to_num(places * (1 + 1e-13)).astype(int)
    service = Deterministic(size * BITS_A_BYTE / queue.link)
    return Queue(queue.arrivals, service, places, max_buffer=2**19 if is_traced(places) else None)


class PacketMix(NamedTuple):
    """Time is counted in the bytes that the link sends."""

    D: Series
    sizes: Float[Array, " n"]
    memory: Float[Array, " n"]
    probs: Float[Array, " n"]
    cell: Float[Array, ""]

    @staticmethod
    def of(queue: ByteQueue) -> PacketMix:
        """A size with no share is cut down to the largest that has one, so that it sets no scale."""
        sizes, terms = laws.edges(queue.sizes)
        unused = 0, -len(sizes) % (3 if len(sizes) <= 3 else 32)  # so that a few programs serve all mixes
        sizes, probs = jnp.pad(sizes, unused, "edge"), jnp.pad(terms[:, 0], unused)
        sizes = jnp.where(probs > 0, sizes, jnp.minimum(sizes, sizes.max(where=probs > 0, initial=0)))
        D = queue.arrivals.D * BITS_A_BYTE / queue.link
        return PacketMix(D, sizes, memory_taken(sizes, queue.cell), probs, jnp.float64(queue.cell or 1))

    def is_padded(self) -> Bool[Array, ""]:
        return (self.memory > self.sizes).any()

    def phase_loads(self) -> Float[Array, " m"]:
        return jnp.arange(len(self.D)) @ self.D.sum(2) * (self.probs @ self.sizes)

    def typical_memory(self) -> Float[Array, ""]:
        """The mean memory of the packet that a byte of memory is in."""
        return self.probs @ self.memory**2 / (self.probs @ self.memory)


def hats(x: Float[Array, " n"], nodes: Array | np.ndarray) -> Float[Array, "nodes n"]:
    """The chance that each x is rounded to each of these rising nodes."""
    return jax.vmap(lambda marks: jnp.interp(x, nodes * 1.0, marks))(np.eye(len(nodes)))
