"""The way down to the empty state, and the chain watched only while it is there. All is for one buffer size.

The chain comes down one level at a time. So a row of flow x that stands at the level j gathers x v_j, and goes on
from the next level as x G_j. Let G(n) and v(n) be the phase and the rewards of the whole way down from the height n.
With D_n the rates from the empty state to that height, the empty state has the transition rates and the reward rates

    Q = D_0 + Σ_n D_n G(n),    r = r_idle + Σ_n D_n v(n)

(Neuts 1989). A chain that ends gathers (−Q)⁻¹ r in all. One that goes on for ever is ended in one state that it keeps
returning to. From that state it then gathers π r up to a factor, where π is the stationary vector of Q.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact, Int

from ...numerics.counting import tail_sums
from ...numerics.gth import solve_transient
from ...numerics.idioms import either
from ...numerics.scaled import Scaled, lifted_exit
from ...numerics.small import matmul
from .chain import Chain, row
from .levels import Passages, steepest

# An exponent above this stands for infinity.
ENDLESS = 2.0**59

Flow = Inexact[Array, "rows m"]


class Descent(NamedTuple):
    """Rows of flow that have come down, and their rewards."""

    arrived: Flow
    rewards: Scaled  # of shape (rows, columns), with an exponent for each column


class Entries(NamedTuple):
    """Rows of flow that enter the levels: `flow[i]` at the height `lowest + i`."""

    flow: Inexact[Array, "heights rows m"]
    lowest: Int[Array, ""] | int

    def at(self, height: Int[Array, ""]) -> Flow:
        index = height - self.lowest
        return jnp.where((index >= 0) & (index < len(self.flow)), row(self.flow, index), 0)


class Boundary(NamedTuple):
    """The empty state, with all the levels above it censored."""

    Q: Inexact[Array, "m m"]
    r: Scaled
    busy: Descent  # the part of these that comes from the levels
    first: Descent  # the way from the states at time 0 until the chain is first empty

    def exit_rates(self, chain_exit: Inexact[Array, " columns"]) -> tuple[Inexact[Array, " m"], Float[Array, ""]]:
        """The rates at which the chain ends, times 2^lift, and that lift. One that cannot end is lifted to ENDLESS."""
        exit, lift = lifted_exit(self.r, chain_exit)
        return jnp.where(lift > ENDLESS, 1, exit), lift

    def totals(self, exit: Inexact[Array, " m"], lift: Float[Array, ""]) -> tuple[Scaled, Bool[Array, ""]]:
        """The rewards from time 0 to the end, and at a real, negative discount whether their series converges."""
        from_empty = solve_transient(self.Q, exit, self.r.mantissa)
        rewards = self.first.rewards.plus(Scaled(matmul(self.first.arrived, from_empty), self.r.exponent + lift))
        return rewards, (from_empty[:, 0].real > 0).all()


def from_empty(chain: Chain) -> Entries:
    """From each empty state, the rates at which the chain enters the levels."""
    return Entries(chain.idle[1:], 1)


def unmoved(chain: Chain, flow: Flow) -> Descent:
    """A flow that has gathered nothing."""
    nothing = jnp.zeros((len(flow), len(chain.names)), chain.full.dtype)
    return Descent(flow.astype(nothing.dtype), Scaled(nothing, nothing[:1].real))


def descend(
    chain: Chain, passages: Passages, size: Int[Array, ""], entering: Callable[[Array], Flow], highest: int
) -> tuple[Descent, Inexact[Array, "highest rows m"]]:
    """Follow the flow that is `entering` at the heights up to `highest`; also give the flow through each height.

    Flow that enters past the top enters at the top, unless the chain refuses it.
    """
    m = chain.states
    stay = jnp.eye(m, chain.full.shape[1]) * (not chain.refuses_whole)

    def one_level(above: Descent, height: Array) -> tuple[Descent, Flow]:
        flow = above.arrived + entering(height)
        free = size - height
        passage = passages.at(free)
        moved = matmul(flow, jnp.where(free > 0, passage.G_and_v, jnp.where(free == 0, chain.full, stay)))
        rewards = Scaled(moved[:, m:], jnp.where(free > 0, passage.exponent, 0)[None])
        if highest > 1:
            rewards = above.rewards.plus(plus_area(chain, rewards, height - 1))
        return Descent(moved[:, :m], rewards), flow

    nothing = unmoved(chain, jnp.zeros_like(entering(size)))
    return lax.scan(one_level, nothing, jnp.arange(1, highest + 1), reverse=True, unroll=highest == 1)


def boundary(chain: Chain, size: Int[Array, ""], busy: Descent, first: Descent) -> Boundary:
    """The empty state, from the descents of what leaves it and of the start."""
    Q = chain.idle[0] + busy.arrived
    if chain.refuses_whole:
        Q = Q + row(tail_sums(jnp.concatenate([chain.idle[1:], jnp.zeros_like(chain.idle[:1])])), size)
    rates = row(chain.idle_rewards, size)
    idle = Scaled(rates, jnp.where((rates == 0).all(0), (busy.rewards.exponent + steepest()).clip(max=0), 0))
    return Boundary(Q, busy.rewards.plus(idle), busy, first)


def plus_area(chain: Chain, rewards: Scaled, height: Array | int) -> Scaled:
    """The rewards with their area counted from `height` levels further down."""
    return add_to_area(chain, rewards, Scaled(height * rewards.mantissa[:, :1], rewards.exponent[:, :1]))


def add_to_area(chain: Chain, rewards: Scaled, area: Scaled) -> Scaled:
    if not chain.is_area.any():
        return rewards
    (column,) = chain.is_area.nonzero()
    total = Scaled(*(x[:, column] for x in rewards)).plus(area)
    return either(chain.is_area, total, rewards)
