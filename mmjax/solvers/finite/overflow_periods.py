"""Overflow periods: the spells from the moment the buffer fills to the next departure (Chydzinski 2007b).

A period is what is left of the service in which the buffer fills. So everything about it follows from the mean numbers
y_j of services begun with j free places before it, which are rewards of the chain that ends at an overflow. Its length
is what is left of such a service at the j-th arrival, and its losses are the arrivals after that one:

    phase at its end = Σ_j y_j Σ_{k ≥ j} A_k,    P(n losses) = Σ_j y_j A_{j+n} 1.

A period that begins with its service, at the start or by a batch that fills the empty queue, adds a term of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact, Int

from ...models.service import laws
from ...numerics.counting import Counts, Series, batch_tails, convolve, tail_sums
from ...numerics.frozen import replace
from ...numerics.gth import stationary
from ...numerics.idioms import horner, inherit_nan
from ...numerics.scaled import Scaled
from ..durations import Duration
from ..families import embed
from ..families.family import FiniteQueue, PerBuffer
from ..reduction.chain import Buffers, Chain, row
from ..reduction.reduce import reduce
from ..reduction.steps import Services


class Step(NamedTuple):
    """What happens in one service."""

    D: Series
    counts: Counts
    until_overflow: Chain
    filling: Series  # from 0, 1, ... free places to 1, through a full buffer

    @staticmethod
    def of(queue: FiniteQueue) -> Step:
        chain = embed(queue).chain("overflow")
        assert isinstance(chain, Services)
        counts = chain.counts()
        return Step(queue.D, counts, chain.laid_out(counts), tail_sums(counts.A))


class Filling(NamedTuple):
    """Weights on the ways to fill the buffer, up to the first overflow."""

    services: Float[Array, "buffers *rows K m"]  # the y_j, in units of 1 / chance
    chance: Float[Array, " K"]  # the order of size of an overflow in such a service
    idle: Float[Array, "buffers *rows m"]  # time spent empty, where one batch can fill the buffer
    begun_full: Float[Array, "buffers *rows m"]  # a start at the top

    def full(self, D: Series, sizes: Int[Array, " buffers"]) -> Float[Array, "buffers *rows m"]:
        """The chance that the service begins with the buffer full already."""
        filling = jnp.pad(tail_sums(D), ((0, 1), (0, 0), (0, 0)))[jnp.minimum(sizes, len(D))]
        return self.begun_full + jnp.einsum("b...m,bmn->b...n", self.idle, filling)

    def expect(self, gain: Float[Array, "K m columns"]) -> Float[Array, "buffers *rows columns"]:
        """The mean of `gain[j − 1]`, earned by a service begun with j free places."""
        return jnp.einsum("b...jm,jmc->b...c", self.services, gain / self.chance[:, None, None])

    def each(self, function: Callable[[Array], Array]) -> Filling:
        """With `function` applied to the weights."""
        return Filling(function(self.services), self.chance, function(self.idle), function(self.begun_full))

    def mixed(self, rows: Float[Array, "buffers rows"]) -> Filling:
        """The weights from a distribution over the rows."""
        return self.each(lambda x: jnp.einsum("br,br...->b...", rows, x))


def _from_every_phase(step: Step, buffers: Buffers) -> tuple[Filling, PerBuffer]:
    """The weights from the buffers' starts, with a row for each phase; and the band's error."""
    chain = step.until_overflow
    K = chain.band
    m = chain.states
    # Visits far below the top can overflow float64, so each is counted in units of its chance to matter.
    chance = jnp.maximum(lax.stop_gradient(step.filling[1:].sum(2).max(1)), 1e-300)
    a_service = jnp.eye((K + 1) * m).reshape(K + 1, m, -1) * jnp.pad(chance, (0, 1))[:, None, None]
    sizes = np.arange(len(step.D) + 1)
    while_one_batch_fills = (sizes < len(step.D))[:, None, None] * jnp.eye(m, (K + 1) * m, k=K * m)
    chain = replace(
        chain,
        names=chain.names + ("weight",) * (K + 1) * m,
        rewards=jnp.concatenate([chain.rewards, a_service], axis=-1),
        idle_rewards=jnp.concatenate([row(chain.idle_rewards, sizes), while_one_batch_fills], axis=-1),
        full=jnp.pad(chain.full, ((0, 0), (0, (K + 1) * m))),
        exit=jnp.pad(chain.exit, (0, (K + 1) * m)),
    )
    found = reduce(chain, buffers, jnp.eye(m), by_levels=True)
    weights = found.rewards.value()[:, :, 2:].reshape(len(buffers), m, K + 1, m)
    at_top = (buffers.starts == buffers.sizes)[:, None, None] * jnp.eye(m)
    return Filling(weights[:, :, :-1], chance, weights[:, :, -1], at_top), found.error


def _end_phases(weights: Filling, step: Step, buffers: Buffers) -> Float[Array, "buffers *rows m"]:
    """The distribution of the phase when the overflow period ends."""
    return weights.expect(step.filling[1:]) + weights.full(step.D, buffers.sizes) @ step.filling[0]


def _of_period(queue: FiniteQueue, step: Step, index: int | None) -> tuple[Filling, PerBuffer]:
    """The weights for the index-th overflow period, or for the limiting one; and the band's error."""
    buffers = queue.buffers
    count = len(buffers)
    rows = jnp.tile(queue.initial_phase(), (count, 1))
    if index == 1:
        first, error = _from_every_phase(step, buffers)
        return first.mixed(rows), error
    # A period ends one place below the top.
    after_one = replace(buffers, starts=buffers.sizes - 1, highest_start=buffers.top - 1)
    if index is None:
        again, error = _from_every_phase(step, after_one)
        return again.mixed(jax.vmap(stationary)(_end_phases(again, step, buffers))), error
    starts = jnp.concatenate([buffers.starts, after_one.starts])
    both, error = _from_every_phase(step, Buffers(jnp.tile(buffers.sizes, 2), starts, buffers.top, buffers.top))
    first = both.each(lambda x: x[:count])
    again = both.each(lambda x: x[count:])
    rows = _end_phases(first.mixed(rows), step, buffers)
    power = _end_phases(again, step, buffers)
    for bit in reversed(f"{index - 2:b}"):
        rows = jnp.einsum("br,brm->bm", rows, power) if bit == "1" else rows
        power = power @ power
        power = power / power.sum(2, keepdims=True)
    return again.mixed(rows), error[:count]


class RestOfService(Duration):
    """What is left of a service when the buffer fills."""

    D: Series
    weights: Filling
    begun_full: Float[Array, " buffers"]

    def shortest(self) -> Float[Array, " buffers"]:
        whole_service = (self.weights.services == 0).all((1, 2))
        return jnp.where(whole_service, laws.shortest(self.service), 0)

    def transform(self, r: Inexact[Array, ""], centre: Array | float = 0.0) -> Scaled:
        band = len(self.weights.chance)
        left = laws.counts(self.service, self.D, band, None, r).sojourn
        filled = self.weights.expect(convolve(left, batch_tails(self.D)[:band, :, None])[:-1])[:, 0]
        value = (filled + self.begun_full * laws.lst(self.service, r)) * jnp.exp(r * centre)
        return Scaled(value, jnp.zeros(value.shape))


def spell(queue: FiniteQueue, index: int | None) -> tuple[Duration, Array]:
    step = Step.of(queue)
    weights, error = _of_period(queue, step, index)
    begun_full = weights.full(step.D, queue.buffers.sizes).sum(1)
    no_atom = inherit_nan(0.0, begun_full)
    return RestOfService(queue.service, no_atom, jnp.ones_like(begun_full), step.D, weights, begun_full), error


def phase_matrix(queue: FiniteQueue) -> tuple[Array, Array]:
    step = Step.of(queue)
    weights, error = _from_every_phase(step, queue.buffers)
    return _end_phases(weights, step, queue.buffers), error


def mean_losses(queue: FiniteQueue, index: int | None) -> tuple[Array, Array]:
    step = Step.of(queue)
    weights, error = _of_period(queue, step, index)
    sizes = queue.buffers.sizes
    losing = embed(queue).chain("lost")
    assert isinstance(losing, Services)
    chain = losing.laid_out(step.counts)
    cut_off = row(chain.idle_rewards, sizes)[:, :, -1]
    from_empty = (weights.idle * cut_off).sum(1) + weights.full(step.D, sizes) @ chain.full[:, -1]
    return weights.expect(chain.rewards[:-1, :, -1:])[:, 0] + from_empty, error


def loss_masses(queue: FiniteQueue, index: int | None, count: int) -> tuple[Array, Array]:
    """The probabilities of 0 to `count − 1` losses, and of more."""
    weights, error = _of_period(queue, Step.of(queue), index)
    D = queue.D
    band = len(weights.chance)
    arrivals = laws.counts(queue.service, D, band + count).A.sum(2)
    beyond = tail_sums(arrivals)[count:]

    def past(free: Array | int) -> Float[Array, "m count+1"]:
        """The arrivals of a service beyond this many."""
        return jnp.concatenate([lax.dynamic_slice_in_dim(arrivals, free, count), beyond[free][None]]).T

    masses = weights.expect(lax.map(past, jnp.arange(1, band + 1))) + weights.begun_full @ past(0)

    def one_size(total: Array, size: Array) -> Array:
        """The batches that fill the empty buffer by themselves."""
        shifted = jnp.pad(total[:, :-1], ((0, 0), (1, 0))).at[:, -1].add(total[:, -1])
        fills = (size >= queue.buffers.sizes)[:, None]
        return jnp.where(fills, shifted + weights.idle @ D[size] @ past(0), total)

    return masses + horner(one_size, jnp.zeros_like(masses), jnp.arange(1, len(D))), error
