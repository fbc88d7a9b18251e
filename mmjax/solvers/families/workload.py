"""A queue that is limited by its workload, in whole levels. It is the chain behind a long buffer in bytes.

A level is the work that the link does in a time h, and a packet brings k levels with the chance q_k. It is refused if
they do not fit. A step ends after the time h, one level lower, or before that at an arrival. The level under way is
then counted as done with the chance u / h, where u is the time spent on it, which keeps the mean. With

    W_0 = ∫₀ʰ e^{(D_0 − s) u} (1 − u / h) du,    W_1 = ∫₀ʰ e^{(D_0 − s) u} u / h du,

and C_k(f) the rates of the batches that bring k levels into f free ones, the blocks of the chain are

    A_0(f) = e^{(D_0 − s) h} + W_1 C_0(f + 1),    A_{k+1}(f) = W_0 C_k(f) + W_1 C_{k+1}(f + 1).

So the band is the largest batch of the largest packets, however fast the bursts are. The workload stays below the
queue's `buffer`: f free levels are the chain's level f + 1.

Packets are admitted in turn, as in `admission`, so C_k(f) = Σ_{n ≥ 1} P(n packets bring k levels into f) D_n.
The levels are our own approximation of the workload. Their chain is of M/G/1 type (Neuts 1989), and the reduction
solves it.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from ...models.arrivals.process import ArrivalProcess
from ...models.buffers import MAX_BUFFER
from ...models.queue import Queue
from ...models.service import laws
from ...models.service.bounded import Deterministic
from ...numerics.checks import is_traced
from ...numerics.counting import Discount, Series, batch_tails, tail_sums
from ...numerics.frozen import replace
from ...numerics.uniformization import evolve
from ..reduction.chain import Chain
from ..reduction.steps import by_landing
from .family import Family, PerBuffer


class WorkloadQueue(Queue):
    """A queue of levels, each of which takes the constant time h. A packet brings k of them with the chance q_k."""

    q: Float[Array, " n+1"]

    def __init__(self, arrivals: ArrivalProcess, h: Array, buffer: Array, q: Float[Array, " n+1"]):
        super().__init__(arrivals, Deterministic(h), buffer, max_buffer=MAX_BUFFER if is_traced(buffer) else None)
        self.__dict__["q"] = q


def one_step(D: Series, h: Array, s: Discount = None) -> tuple[Inexact[Array, "m m"], ...]:
    """e^{(D_0 − s) h}, W_0 and W_1."""
    final, once, twice = (x[0] for x in evolve(jnp.stack([D[0], D[1:].sum(0)]), h, 1, s, integrals=2))
    # This difference costs as many digits as the number of arrivals in the time h has.
    return final if s is None else jnp.exp(-s * h) * final, twice / h, once - twice / h


class _Intake(NamedTuple):
    """What the arrivals bring into f = 0, 1, ... free levels, in a unit of time. The last f has room for any batch."""

    C: Float[Array, "free levels m m"]
    lost: Float[Array, "free m"]  # levels of work
    accepted: Float[Array, "free m"]  # levels of work
    ahead: Float[Array, "free m"]  # the sum over those of the levels of earlier packets in their batch


class Workload(Family):
    """The chains of a `WorkloadQueue`."""

    @property
    def q(self) -> Float[Array, " n+1"]:
        return self.queue.model.q  # type: ignore[attr-defined]

    def chain(self, *names: str, marked: Float[Array, " m"] | None = None) -> Chain:
        """The chain that ends at the first batch that would reach the `buffer`, which is the first loss."""
        assert names[0] == "overflow"
        C = self._intake().C[-1]
        fits = np.tri(len(C))[:, :, None, None]
        refusals = jnp.pad(tail_sums(C.sum(2))[1:], ((0, 1), (0, 0)))
        rates = {"time": jnp.ones_like(refusals), "overflow": refusals}
        if marked is not None:
            rates["marked"] = jnp.broadcast_to(marked, refusals.shape)
        chain = self._chain(C * fits, rates)
        full = jnp.zeros_like(chain.full).at[:, chain.states + 1].set(1)
        return replace(chain, full=full, idle_rewards=chain.idle_rewards[-1:])

    def event_rates(self) -> Float[Array, "buffers m"]:
        rates = self._intake().C[-1].sum(2)
        return (self.queue.buffers.sizes[:, None] <= np.arange(len(rates))) @ rates

    def fewest_batches(self) -> PerBuffer:
        return jnp.zeros(1)

    def waiting(self) -> Chain:
        """The chain that earns the levels accepted, those lost, and as its area those that the accepted wait for."""
        intake = self._intake()
        return self._chain(intake.C, {"accepted": intake.accepted, "lost": intake.lost, "area": intake.ahead})

    def states(self, phase: Float[Array, "*rows m"]) -> Float[Array, "*rows m"]:
        return phase

    def _chain(self, C: Float[Array, "free levels m m"], by_name: dict[str, Float[Array, "free m"]]) -> Chain:
        """A batch that is too large for the empty queue leaves it at the highest level, by way of `full`."""
        no_arrival, W_0, W_1 = one_step(self.D, laws.mean(self.queue.service), self.s)
        names = tuple(by_name)
        rates = jnp.stack(list(by_name.values()), axis=-1)
        one_more_free = np.minimum(np.arange(len(C)) + 1, len(C) - 1)
        not_done = jnp.pad(W_0 @ C, ((0, 0), (1, 0), (0, 0), (0, 0)))
        done = jnp.pad(W_1 @ C[one_more_free], ((0, 0), (0, 1), (0, 0), (0, 0)))
        down, up, landing = by_landing((not_done + done).at[:, 0].add(no_arrival).swapaxes(0, 1))
        # The reduction counts an area from one level below a step's beginning.
        before_the_level_ends = W_0 @ (rates + rates[..., :1] * np.isin(names, "area"))
        return Chain(
            names=names,
            rewards=before_the_level_ends + W_1 @ rates[one_more_free],
            exit=self.exit(names),
            idle=C[-1].at[0].add(self.D[0]),
            idle_rewards=jnp.concatenate([rates[:1], rates]),
            refuses_whole=False,
            down=down,
            up=up,
            landing=landing,
            full=jnp.eye(len(W_0), len(W_0) + len(names)),
            lumps=False,
        )

    def _intake(self) -> _Intake:
        """Follow the packets of a batch one by one, with the chance P[f, i] that i levels have entered so far."""
        q = self.q
        n = len(q) - 1
        entered = np.arange(n * (len(self.D) - 1) + 1)
        free = entered[:, None] - entered
        room = np.clip(free, 0, n)
        too_large = jnp.append(tail_sums(q)[1:], 0)[room]
        work_lost = jnp.append(tail_sums(q * np.arange(n + 1))[1:], 0)[room]
        fitting = jnp.cumsum(np.arange(n + 1) * q)[room]

        def one_packet(carry: tuple[Array, _Intake], batch: tuple[Array, Array]) -> tuple[tuple, None]:
            P, totals = carry
            ending_here, reaching_here = batch
            means = [(P * x).sum(1)[:, None] * reaching_here for x in (work_lost, fitting, fitting * entered)]
            grown = sum(q[k] * jnp.pad(P, ((0, 0), (k, 0)))[:, : len(P)] for k in range(n + 1))
            P = grown * (free >= 0) + P * too_large
            added = (P[:, :, None, None] * ending_here, *means)
            return (P, _Intake(*map(jnp.add, totals, added))), None

        P = jnp.zeros(free.shape).at[:, 0].set(1)
        zeros = jnp.zeros((len(P), self.D.shape[-1]))
        nothing = _Intake(jnp.zeros((*P.shape, *self.D.shape[1:])), zeros, zeros, zeros)
        batches = self.D[1:], batch_tails(self.D)
        return lax.scan(one_packet, (P, nothing), batches, unroll=len(self.D) == 2)[0][1]
