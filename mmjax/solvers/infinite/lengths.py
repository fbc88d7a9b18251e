"""The number of packets N in the BMAP/G/1 queue in steady state, from Ramaswami's (1988) recursion.

P(N = 0) is 1 − load. The masses and the tails above it are read off the recursion at any k, in a time like log k.

The x_n of `ramaswami` count the packets held if the queue is solved as a fluid, and else those that wait. So

    P(N = k) = x_k 1,    or    P(N = k) = x_{k−1} 1 for k ≥ 2.
"""

from __future__ import annotations

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...models.base import checked
from ...models.queue import Queue
from ...models.service import laws
from ...models.service.remainders import remainders
from ...numerics.checks import poison
from ...numerics.compiling import tuned_jit
from ...numerics.frozen import replace
from ...numerics.quantiles import Level
from ..band import reported_as_short
from ..solution import Points, Scalar, Solution
from ..time_domain import of_kind
from . import moments, ramaswami
from .g_matrix import SteadyState, has_fluid_model
from .ramaswami import Recursion
from .wait_transform import work_decay_rate
from .waits import converged, solved_state, waiting_levels


def length_of(queue: Queue, band: int | None) -> StationaryLength:
    """The number of packets in a stable queue at a random time, the one in service included."""
    if has_fluid_model(queue):
        state, levels = _held_levels(queue)
        return StationaryLength(converged(state), levels, None, False)
    return StationaryLength(solved_state(queue), None, ramaswami.first_band(queue, band), band is None)


@tuned_jit()
def _held_levels(queue: Queue) -> tuple[SteadyState, Recursion]:
    queue = checked(queue)
    assert laws.is_phase_type(queue.service)
    return ramaswami.held_levels(queue.arrivals.D, queue.service)


class StationaryLength(Solution):
    state: SteadyState
    levels: Any  # with no band, the recursion of the packets held; else what `waiting_levels` gives, once prepared
    band: int | None
    may_widen: bool
    _static = ("band", "may_widen")
    max_order: ClassVar[int] = moments.MAX_ORDER
    failure: ClassVar[str] = ramaswami.FAILURE

    def witness(self) -> Scalar:
        return self.state.idle.sum()

    def prepared(self) -> Self:
        return self if self.band is None else replace(self, levels=waiting_levels(self.state, self.band))

    def widened(self, points: Points | Level | None) -> Self | None:
        if self.band is None or not self.may_widen or points is None:
            return None
        needed = 0.0
        if laws.is_heavy_tailed(self.state.service) and not isinstance(points, Level):
            needed = float(points.max(where=points < np.inf, initial=0)) + 1
        band = ramaswami.wider_band(self.band, len(self.state.phase), needed)
        return replace(self, band=band).prepared() if band else None

    def reported(self, result: Array, has_failed: Array) -> Array:
        if self.band is None:
            return result
        may_widen = self.may_widen and ramaswami.wider_band(self.band, len(self.state.phase)) is not None
        return reported_as_short(result, has_failed, may_widen)

    def moments(self, order: int) -> Float[Array, " order"]:
        return moments.length_moments(self.state, order)

    def decay_rate(self) -> Scalar:
        """−log H(−θ), for the decay rate θ of the work."""
        rate = work_decay_rate(self.state)
        if laws.is_heavy_tailed(self.state.service):
            return rate
        return jnp.log1p(rate * remainders(self.state.service, -rate[None])[1][0])

    def _mass_and_tail(self, k: Points) -> tuple[Float[Array, "2 n"], Bool[Array, " n"]]:
        """P(N = k) and P(N > k) at whole k ≥ 1, and where the band suffices for them."""
        if self.band is None:
            return ramaswami.mass_and_tail(self.levels, k), jnp.full(k.shape, True)
        levels, just_one = self.levels
        accurate = k <= self.band
        if laws.is_heavy_tailed(self.state.service):
            values = ramaswami.mass_and_tail(levels, jnp.minimum(k, self.band) - 1)
        else:
            both = ramaswami.with_shorter_band(levels)
            values, shorter = jax.vmap(ramaswami.mass_and_tail, (0, None))(both, k - 1)
            accurate |= (jnp.abs(values - shorter) <= ramaswami.TOLERANCE * values + 1e-260).all(0)
        return values.at[0].set(jnp.where(k == 1, just_one, values[0])), accurate

    def curve(self, x: Points, kind: Array, rtol: Scalar, is_density: bool) -> Points:
        load = self.state.load
        whole = jnp.floor(lax.stop_gradient(x))
        inside = (whole >= 1) & (whole < np.inf)
        (mass, tail), accurate = self._mass_and_tail(jnp.where(inside, whole, 1))
        tail = jnp.where(inside, tail, jnp.where(whole == 0, load, x < 0))
        mass = jnp.where(x == whole, jnp.where(inside, mass, (1 - load) * (x == 0)), 0)
        return poison(of_kind(kind, 1 - tail, tail, mass), accurate & ~jnp.isnan(x))

    def quantile(self, level: Level, rtol: Scalar) -> Points:
        """By doubling and then halving over the whole numbers."""
        fixed, level = lax.stop_gradient((self, level))
        wanted = level.lies_past(1 - fixed.state.load, fixed.state.load) & (level.above > 0)

        def narrow(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            low, high, certain = search
            k = jnp.where(jnp.isinf(high), 2 * low + 1, jnp.ceil((low + high) / 2))
            (_, tail), accurate = fixed._mass_and_tail(k)
            # Past the band nothing is known. The answer stands if the search ends short of there.
            accurate &= ~jnp.isnan(tail)
            enough = ~accurate | (tail <= level.above * (1 + 1e-13))
            return jnp.where(enough, low, k), jnp.where(enough, k, high), jnp.where(enough, accurate, certain)

        first = jnp.zeros(wanted.shape), jnp.where(wanted, np.inf, 1), jnp.full(wanted.shape, False)
        _, k, certain = lax.while_loop(lambda search: (wanted & (search[1] > search[0] + 1)).any(), narrow, first)
        ends = jnp.where(level.above == 0, np.inf, 0)
        return poison(jnp.where(wanted, k, ends), (certain | ~wanted) & ~jnp.isnan(level.value))
