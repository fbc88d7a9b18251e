"""The level of a fluid queue in steady state, through the phase process run backwards in time (Asmussen 1995).

With no limit, the level is the highest point that the reversed free level ever reaches, whose law is in `records`.
With a buffer B, by the duality of the two barriers (Siegmund 1976),

    P(level > x) = P(the free level, run backwards in time, climbs by x before it falls by B − x).

So `rates` is always the reversed chain here. The right side comes from two slabs of `riccati`, of the thickness x and
B − x. Nothing depends on the sign of the mean drift.

With c_i the drift in the phase i, fluid is lost only while the buffer is full:

    loss ratio = Σ_i P(level = B, phase i) c_i / the mean rate of the source.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact
from scipy.special import comb

from ...models.base import checked
from ...models.fluid import FluidQueue
from ...numerics import idioms, quantiles
from ...numerics.checks import poison
from ...numerics.compiling import tuned_jit
from ...numerics.frozen import replace
from ...numerics.gth import reversed_in_time, stationary
from ...numerics.idioms import inherit_nan
from ...numerics.iteration import repeat
from ...numerics.quantiles import Level
from ..solution import Amount, Points, Scalar
from ..time_domain import of_kind
from .records import Records, records_from
from .riccati import MAX_DOUBLINGS, Slab, doubled, escape, ladder, thin_slab, thinnest_scale

# Rates such as 3 × 0.1 and 0.3 are meant to be equal.
_SAME_RATE = 1e-15

# 2ⁿ Euler steps turn e^{-y} into (1 − y/2ⁿ)^{2ⁿ}: with this n, 12 digits are right until e^{-y} underflows.
_LEAST_DOUBLINGS = 58

Average = TypeVar("Average")
Onward = Callable[[Array], Array]


@jax.jit
@idioms.broadcasting
def backwards(queue: FluidQueue) -> tuple[Float[Array, "m m"], Float[Array, " m"], Float[Array, " m"], Scalar]:
    """The phase process backwards in time, the drifts, the stationary phase and the load."""
    queue = checked(queue)
    phase = stationary(queue.source.Q)
    drift = queue.source.rates - queue.capacity
    drift = drift - lax.stop_gradient(jnp.where(jnp.abs(drift) <= _SAME_RATE * queue.capacity, drift, 0))
    # A level that never moves stays empty.
    drift = drift - jnp.where(((drift == 0) | (phase == 0)).all(), queue.capacity, 0)
    return reversed_in_time(queue.source.Q, phase), drift, phase, phase @ queue.source.rates / queue.capacity


@tuned_jit()
def highest_point(rates: Float[Array, "m m"], drift: Float[Array, " m"], phase: Float[Array, " m"]) -> Records:
    return records_from(ladder(rates, poison(drift, ~jnp.isnan(phase).any())), phase)


class FiniteLevel(Amount):
    """The level with a finite buffer. It has an atom at each end."""

    rates: Float[Array, "m m"]
    drift: Float[Array, " m"]
    phase: Float[Array, " m"]
    offered: Scalar
    buffer: Float[Array, "*buffers"]

    def apply(self, method: Callable[..., Array], *args: object) -> Array:
        if self.buffer.ndim == 0:
            return super().apply(method, *args)
        return lax.map(lambda size: replace(self, buffer=size).apply(method, *args), self.buffer, batch_size=16)

    def witness(self) -> Scalar:
        return self.offered + self.buffer

    def split(self, level: Scalar, room: Scalar) -> Float[Array, "2 m"]:
        """P(X ≤ level) and P(X > level) given each phase: to fall by `room` before a climb by `level`, or not to."""
        up = self.drift > 0
        widths = jnp.stack([level, room])
        # No room means the limit of little room, in which a phase of zero drift waits for the next to decide.
        little = 1e-30 * jnp.minimum(widths.sum(), thinnest_scale(self.rates, self.drift))
        widths = widths + lax.stop_gradient(jnp.where(widths > 0, 0, little))
        upper, lower = jax.vmap(lambda thickness: self._grow(thickness, lambda *_: None, None)[0])(widths)
        escaping = escape(jnp.where(up[:, None], upper, lower), up)
        return jnp.stack([escaping @ ~up, escaping @ up])

    def when_full(self) -> Float[Array, " 2"]:
        """The chance of being full, and the loss ratio."""
        full = self.split(self.buffer, jnp.zeros(()))[1] * self.phase
        return jnp.stack([full.sum(), full @ self.drift / self.offered])

    def probabilities(self, x: Points, kinds: Array, rtol: Scalar, atol: Points, is_density: bool) -> Points:
        def tails(x: Array) -> Array:
            return self.split(x, self.buffer - x) @ self.phase

        def at(x: Array) -> Array:
            below = x < self.buffer
            x = jnp.where(below, x, 0)
            pair, slopes = jax.jvp(tails, (x,), (jnp.ones_like(x),)) if is_density else (tails(x), jnp.zeros(2))
            slope = jnp.where(pair[0] < 0.5, slopes[0], -slopes[1])
            return jnp.where(below, jnp.append(pair, jnp.maximum(slope, 0)), np.array([1.0, 0, 0]))

        return of_kind(kinds, *lax.map(at, x, batch_size=max(1, 2**14 // self.rates.size)).T)

    def moments(self, order: int) -> Float[Array, " order"]:
        return self._moments_from_each_end(order)[0]

    def variance(self) -> Scalar:
        # Measured from the nearer end, since a queue that is nearly always full would cancel.
        from_empty, from_full = self._moments_from_each_end(2)
        return idioms.variance(*jnp.where(from_empty[0] <= from_full[0], from_empty, from_full))

    def transform(self, s: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        def at(s: Array) -> Array:
            def gather(old: Array, from_top: Onward, from_bottom: Onward, half: Array) -> Array:
                return (from_top(old) + jnp.exp(-s * half) * from_bottom(old)) / 2

            average = self._grow(self.buffer, gather, inherit_nan(self.phase, s))[1]
            # Of the forms with the cdf and with the tail, this takes the one whose terms are positive for real s.
            right = s.real >= 0
            by_cdf = jnp.exp(-jnp.where(right, s, 0) * self.buffer) + s * self.buffer * (average @ (self.drift <= 0))
            return jnp.where(right, by_cdf, 1 - s * self.buffer * (average @ (self.drift > 0)))

        return jax.vmap(at)(s)

    def decay_rate(self) -> Scalar:
        return jnp.asarray(np.inf)

    def quantile(self, level: Level, rtol: Scalar) -> Points:
        """The search is on the odds of the level to the free room, which map the buffer to a half-line."""

        def at(odds: Array) -> Array:
            return self.split(self.buffer * odds / (1 + odds), self.buffer / (1 + odds)) @ self.phase

        def tails(odds: Array, upper: Array, _: Array) -> tuple[Array, Array]:
            cdf, tail = jax.vmap(at)(odds).T
            return jnp.where(upper, tail, cdf), jnp.zeros_like(odds)

        fixed = lax.stop_gradient(self)
        ends = fixed.buffer * np.array([0, 1])
        (empty, held), (not_full, full) = jax.vmap(fixed.split)(ends, ends[::-1]) @ fixed.phase
        past_empty = level.lies_past(empty, held) & (held > 0)
        # Seen from the top, the two tails change places.
        short_of_full = Level(level.value, ~level.is_tail).lies_past(full, not_full)
        wanted = past_empty & short_of_full & (level.above > 0)
        odds = quantiles.continuous(tails, level, jnp.ones(()), wanted, rtol.clip(max=1e-6))[0]
        return poison(self.buffer * jnp.where(wanted, odds / (1 + odds), past_empty), ~jnp.isnan(level.value))

    def _moments_from_each_end(self, order: int) -> Float[Array, "2 order"]:
        """The moments from 1 to `order` of the level, and those of the free room."""
        powers = np.arange(order)
        binomial = comb(powers[:, None], powers)

        def gather(old: Array, from_top: Onward, from_bottom: Onward, _: Array) -> Array:
            top = from_top(old)
            bottom = from_bottom(old)
            halves = jnp.stack([top[0] + binomial @ bottom[0], bottom[1] + binomial @ top[1]])
            return halves * 0.5 ** (powers[:, None] + 1)

        # Row k is the average of k u^(k−1) times the exits, with u the depth, or the height, as a share of the slab.
        first = jnp.broadcast_to(self.phase / (powers[:, None] + 1), (2, order, len(self.phase)))
        by_depth, by_height = self._grow(self.buffer, gather, first)[1]
        averages = jnp.stack([by_depth @ (self.drift > 0), by_height @ (self.drift <= 0)])
        return averages * (powers + 1) * self.buffer ** (powers + 1)

    def _grow(
        self, thickness: Array, gather: Callable[[Average, Onward, Onward, Array], Average], first: Average
    ) -> tuple[Slab, Average]:
        """A slab, and an average over its depth of where the level leaves it.

        `gather(old, from_top, from_bottom, half)` makes the average for a doubled slab. The two functions carry on
        a row of exits from the upper or the lower half, each of thickness `half`, to the exits from the whole.
        """
        up = self.drift > 0
        needed = jnp.ceil(jnp.log2(lax.stop_gradient(thickness) / thinnest_scale(self.rates, self.drift)))
        count = jnp.maximum(needed, _LEAST_DOUBLINGS)
        step = poison(thickness / 2.0**count, count <= MAX_DOUBLINGS)

        def double(index: Array, carry: tuple[Slab, Average]) -> tuple[Slab, Average]:
            slab, old = carry
            escaping = escape(slab, up)
            new = gather(
                old,
                lambda row: row * up + (row * ~up) @ escaping,
                lambda row: row * ~up + (row * up) @ escaping,
                step * 2.0**index,
            )
            return doubled(slab, up, escaping), new

        return repeat(double, (thin_slab(self.rates, self.drift, step), first), count, MAX_DOUBLINGS)
