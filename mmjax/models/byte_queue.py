"""A link whose buffer counts bytes."""

from __future__ import annotations

from typing import ClassVar

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..numerics.checks import Numbers, is_traced, whole_number
from .arrivals.process import ArrivalProcess
from .base import Model, Rules, positive, require_type
from .service.bounded import Deterministic, Discrete

BITS_A_BYTE = 8
MAX_LARGEST_PACKETS = 400_000


class ByteQueue(Model):
    """A link that sends packets of several sizes in order, from a buffer that counts bytes.

    A packet is refused whole if it does not fit, and holds its bytes until it has been sent in full. The sizes are
    independent of each other and of the arrivals, and the packets of a batch come one after the other.

    Args:
        arrivals: The arrival model, in packets a second.
        sizes: A `Discrete` or `Deterministic` law in bytes.
        link: The speed of the link in bit/s.
        buffer: The bytes that the buffer holds, from the largest packet to 400,000 times that. A sequence gives an
            answer for each.
        cell: The bytes of a memory cell, if a packet takes whole cells, as in a switch. The link sends no padding.

    With one size the measures are exact. With several they are an approximation, which is mostly within 5% of a
    simulation. Each call estimates its error. Above 10% it warns, and above a factor of 2 it raises, or gives NaN
    under a trace.

    >>> sizes = mj.Discrete([40, 576, 1500], [7 / 12, 4 / 12, 1 / 12])
    >>> print(f"{mj.ByteQueue(mj.Poisson(3000.0), sizes, link=10e6, buffer=15_000).load():.3f}")
    0.817
    """

    arrivals: ArrivalProcess
    sizes: Discrete | Deterministic
    link: Float[Array, ""]
    buffer: Float[Array, "*buffers"]
    cell: int | None
    _static = ("cell",)
    _ranks: ClassVar = {"link": 0, "buffer": None}

    def __init__(
        self,
        arrivals: ArrivalProcess,
        sizes: Discrete | Deterministic,
        link: ArrayLike,
        buffer: Numbers,
        *,
        cell: int | None = None,
    ) -> None:
        require_type("arrivals", arrivals, ArrivalProcess, "an arrival model, such as Poisson or MMPP")
        require_type("sizes", sizes, Discrete | Deterministic, "Discrete(bytes, probs) or Deterministic(bytes)")
        if buffer is None:
            raise ValueError("buffer must be a number of bytes. For no limit use Queue, where bytes do not matter.")
        cell = None if cell is None else whole_number("cell", cell, 1)
        self._build(arrivals=arrivals, sizes=sizes, link=link, buffer=buffer, cell=cell)

    def _check_shapes(self) -> None:
        if self.buffer.ndim > 1 or self.buffer.size == 0:
            raise ValueError(f"buffer must be one size or a flat sequence of them, but has shape {self.buffer.shape}.")

    def _rules(self) -> Rules:
        yield positive("link", self.link)
        yield positive("buffer", self.buffer)
        (sizes, *_) = jax.tree.leaves(self.sizes)
        largest = (sizes if is_traced(sizes) else np.asarray(sizes)).max()
        yield (
            (self.buffer >= memory_taken(largest, self.cell)).all(),
            "buffer must hold the largest packet, in whole cells if there are any. It is in bytes, as sizes is.",
        )
        yield (
            (self.buffer <= MAX_LARGEST_PACKETS * largest).all(),
            f"buffer may be at most {MAX_LARGEST_PACKETS:,} times the largest packet. Is sizes in bytes?",
        )

    def load(self) -> Float[Array, ""]:
        """The bits offered in a second, over the link's speed.

        >>> print(mj.ByteQueue(mj.Poisson(500.0), mj.Deterministic(1250), link=10e6, buffer=15_000).load())
        0.5
        """
        return self.arrivals.rate() * self.sizes.mean() * BITS_A_BYTE / self.link


def memory_taken(sizes: Float[Array, "*n"], cell: int | None) -> Float[Array, "*n"]:
    """The bytes of buffer that packets of these sizes take."""
    return sizes if cell is None else -(-sizes // cell) * cell
