"""Several servers, changing speeds, or packets that give up: a level-dependent QBD, or a chain of M/G/1 type.

A state pairs an arrival phase with the servers' state (`servers`), and a step is one jump of the process. With c
servers, a patience of rate θ, and E_i(n) the rates at which i packets enter at the length n (`admission`), we have

    n → n − 1:   I ⊗ (services that end at the length n) + (n − c)⁺ θ I,
    n → n:       E_0(n) ⊕ (changes of service phase or of speed at the length n),
    n → n + i:   E_i(n) ⊗ (min(n + i, c) − min(n, c) services begin).

The level reduction takes them as it takes equal levels (Gaver, Jacobs and Latouche 1984). It counts levels from the
top and these blocks count from the bottom, so each buffer size has a chain of its own.
"""

from __future__ import annotations

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from ...models.queue import Queue, has_curves
from ...numerics.scaled import Scaled
from ..durations import Duration
from ..reduction.chain import Rewards
from .admission import Admissions
from .family import Jumps, PerBuffer, Span
from .line import Line
from .servers import Servers, with_servers_as_data


class Pool(Jumps):
    """The chains of a queue with several servers, speeds or patience."""

    @staticmethod
    def as_data(model: Queue) -> Queue:
        return with_servers_as_data(model)

    @property
    def admission(self) -> Admissions:
        return self.queue.admissions(self.D, self.size)

    @property
    def servers(self) -> Servers:
        return Servers.of(self.queue.model)

    def states(self, phase: Float[Array, "*rows m"]) -> Float[Array, "*rows states"]:
        buffers = self.queue.buffers
        begun = self.servers.all_begun(buffers.starts[0], buffers.highest_start)
        return (phase[..., None] * begun).reshape(*phase.shape[:-1], -1)

    def time_by_length(self) -> tuple[Scaled, PerBuffer]:
        time, visits = self.time_by_state()
        return Scaled(time.sum(1)[None], visits.exponent[:, None]), jnp.zeros(1)

    def wait(self, span: Span) -> tuple[Duration, PerBuffer]:
        return self.line(self.time_by_state()[0]).wait(span == "sojourn"), jnp.zeros(1)

    def line(self, time: Float[Array, "top+1 states"]) -> Line:
        """Where the own class's packets join the line, from the time in each state."""
        return Line.of(self.servers, self.admission, time)

    def mean_time(self, span: Span) -> tuple[PerBuffer, PerBuffer]:
        """Little's law would count the waits of those who give up too."""
        return self.wait(span)[0].moment(1), jnp.zeros(1)

    def jump_rates(self, names: tuple[str, ...], marked: Array | None = None) -> tuple[Rewards, Array, Array]:
        admission = self.admission
        servers = self.servers
        blocks = admission.blocks
        lengths = self.size - np.arange(self.queue.buffers.top + 1)
        empty = jnp.zeros(1, int)

        def rewards(lengths: Int[Array, " rows"]) -> Float[Array, "rows states columns"]:
            waiting = jnp.maximum(lengths - servers.count, 0)[:, None, None] * np.isin(names, "waiting")
            return jnp.repeat(admission.reward_rates(lengths, names, marked) + waiting, servers.states, axis=1)

        def rising(sources: Int[Array, "rows #blocks"]) -> Float[Array, "rows blocks states states"]:
            """The rates of 0, 1, ... more packets from these lengths."""
            entering = admission.entering(sources, names[1] == "loss")
            if servers.states == 1:
                return entering
            begun = servers.busy(sources + np.arange(blocks)) - servers.busy(sources)
            paired = _paired(entering, servers.starting(blocks - 1)[begun])
            return paired.at[:, 0].add(_paired(np.eye(entering.shape[-1]), servers.changing(sources[:, 0])))

        # Exponential servers show in `down` alone, and the buffer's top only as far down as a batch reaches.
        varies = has_curves(self.queue.model)
        near_top = lengths[: blocks + 1 if admission.classes[0].whole else 2]
        into = rising((lengths if varies or servers.phases > 1 else near_top)[:, None] - np.arange(blocks))
        down = _paired(np.eye(self.D.shape[-1]), servers.leaving(jnp.maximum(lengths, 1)))
        by_free = rewards(lengths if varies or "waiting" in names else lengths[: blocks + 1])
        # The empty queue is not busy, and a batch that fills it is counted at the top.
        while_empty = rewards(empty) * ~np.isin(names, ("busy", "overflow"))
        return Rewards(names, by_free, self.exit(names), rising(empty[:, None])[0], while_empty, False), down, into


def _paired(arrivals: Array | np.ndarray, servers: Array) -> Float[Array, "*rows states states"]:
    """The Kronecker product over the last two axes."""
    product = arrivals[..., :, None, :, None] * servers[..., None, :, None, :]
    states = arrivals.shape[-1] * servers.shape[-1]
    return product.reshape(*product.shape[:-4], states, states)
