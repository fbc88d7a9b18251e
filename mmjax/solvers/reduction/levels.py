"""Linear level reduction: the levels of a chain are censored one at a time, from the top.

Let G_j be the phase in which the chain first comes down from level j, and v_j the rewards that it gathers on the way.
Once the levels above j are censored, a step from k − 1 levels below j lands on j with the matrix B_k, having
gathered c_k in the censored levels. With r_j the reward of a step from j itself,

    [G_j | v_j] = (I − B_1)⁻¹ [A_0 | r_j + c_1],
    B_k ← A_k + B_{k+1} G_j,
    c_k ← c_{k+1} + B_{k+1} v_j.

This is the reduction of Gaver, Jacobs and Latouche (1984), for a chain of M/G/1 type (Grassmann and Heyman 1990).
The solve is GTH elimination, so nothing is subtracted, and each reward has its own power of two. Nothing depends on
the buffer size, which only says at which j the empty state closes the chain.

If A_K stands for longer steps too, the relative error of that is its share in the rarest reward. That reward comes
from far in the tail of the A_k, so a band whose tail is 1e-16 can still be too short. Our own estimate is

    error = Σ_j max(A_K v_{j−K+1} / v_j, A_K 1),

with the largest row and reward of each term.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact, Int

from ...numerics.checks import floats, has_float64
from ...numerics.gth import solve_unrolled
from ...numerics.idioms import recomputed
from ...numerics.iteration import batch_first, jvp_of_varied, largest_in_batch
from ...numerics.scaled import binary_order, largest, magnitude, power_of_two
from ...numerics.small import matmul, sum_last, wide_matmul
from .chain import Chain, row


class Censored(NamedTuple):
    """What the censored levels do to the steps that begin below them."""

    steps: Inexact[Array, "m+columns K*m"]  # the blocks [B_k | c_k], transposed and side by side
    exponent: Float[Array, " columns"]  # c is in units of 2^exponent
    lumped: Float[Array, "K m+1 columns-1"]  # A_K v after the time, and its exponents, for the last K levels in a ring
    error: Float[Array, ""]  # of the band, so far
    converges: Bool[Array, ""]  # at a real, negative discount: whether every passage has had a positive time


class Passage(NamedTuple):
    """The first passage down from a level."""

    G_and_v: Inexact[Array, "m m+columns"]  # v is in units of 2^exponent
    exponent: Float[Array, " columns"]
    error: Float[Array, ""]  # as in `Censored`, with this level
    converges: Bool[Array, ""]
    visits: Inexact[Array, "m m"] | None  # (I − B_1)⁻¹: the steps from the level before it is left downward
    returns: Inexact[Array, "m K*m"] | None  # B_2, B_3, ...


class Passages(NamedTuple):
    """The passages down from some levels in a row."""

    table: Any  # a Passage, stacked
    first: Int[Array, ""]  # the levels above them

    def at(self, j: Int[Array, ""]) -> Passage:
        return jax.tree.map(lambda x: row(x, j - 1 - self.first), self.table)


def censor_level(
    chain: Chain, A: Inexact[Array, "_ m K*m"], with_visits: bool, above: Censored, j: Int[Array, ""]
) -> tuple[Censored, Passage]:
    """Censor the level j, below those that are censored already. `A` holds the blocks of `chain.up` side by side."""
    m = chain.states
    B_1, c_1 = jnp.split(above.steps[:, :m].T, [m], axis=1)
    later = jnp.pad(above.steps[:, m:], ((0, 0), (0, m)))  # the blocks k + 1
    A_0 = row(chain.down, j - 1)
    reward = c_1 + _in_units(row(chain.rewards, j - 1), above.exponent)
    leaving = sum_last(A_0) + sum_last(reward * (chain.exit * power_of_two(above.exponent)))

    # [G_j | v_j] = (I − B_1)⁻¹ [A_0 | r_j + c_1]
    solved = solve_unrolled(B_1, leaving, jnp.hstack([A_0, reward, jnp.eye(m, m * with_visits)]))
    G_and_v, visits = solved[:, : m + len(chain.names)], solved[:, m + len(chain.names) :]
    v = G_and_v[:, m:]

    # [B_k | c_k] ← [A_k | c_{k+1}] + B_{k+1} [G_j | v_j]
    steps = jnp.vstack([row(A, j - 1), later[m:]]) + wide_matmul(G_and_v.T, later[:m])

    exponent = _next_exponent(v, above.exponent, row(chain.rewards, j))
    steps = _in_next_units(chain, steps, above.exponent, exponent)
    lumped, share = _lumped_share(chain, above, magnitude(v[:, 1:]), j)
    status = above.error + share, above.converges & (v[:, 0].real > 0).all()
    below = Censored(steps, exponent, lumped, *status)
    return below, Passage(G_and_v, above.exponent, *status, *((visits, later[:m]) if with_visits else (None, None)))


@functools.partial(jax.custom_jvp, nondiff_argnums=(2, 3, 4))
def censor_levels(
    chain: Chain, needed: Int[Array, ""], most: int, kept: int, with_visits: bool = False
) -> tuple[Censored, Passages]:
    """Censor the `needed` levels from the top, of at `most` this many, and keep the passages of the last `kept`."""
    level = jax.jit(functools.partial(censor_level, chain, _side_by_side(chain.up), with_visits))
    first = _first_kept(needed, most, kept)

    def keeping(j: Array, state: tuple[Censored, Passage]) -> tuple[Censored, Passage]:
        below, passage = level(state[0], j)
        return below, jax.tree.map(functools.partial(_put, j - 1 - first), state[1], passage)

    nothing = _nothing_censored(chain)
    last = needed if kept == 1 else largest_in_batch(needed)
    table = jax.tree.map(lambda x: jnp.zeros((kept, *x.shape), x.dtype), level.eval_shape(nothing, last)[1])
    censored, table = lax.fori_loop(jnp.ones_like(last), last + 1, keeping, (nothing, table))
    return batch_first((censored, Passages(table, first)), (chain, needed))


def _by_scan(most: int, kept: int, with_visits: bool, chain: Chain, needed: Array) -> tuple[Censored, Passages]:
    """The same in loops of a fixed length, for a derivative. The way back keeps about 2 √most of the `Censored`."""
    level = recomputed(functools.partial(censor_level, chain, _side_by_side(chain.up), with_visits))
    width = max(width for width in range(1, math.isqrt(most) + 1) if most % width == 0)
    levels = jnp.arange(1, most + 1).reshape(-1, width)
    censored, table = lax.scan(recomputed(functools.partial(lax.scan, level)), _nothing_censored(chain), levels)
    first = _first_kept(needed, most, kept)
    table = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x.reshape(most, *x.shape[2:]), first, kept), table)
    return censored, Passages(table, first)


@functools.partial(censor_levels.defjvp, symbolic_zeros=True)
def _derivative(most: int, kept: int, with_visits: bool, primals: Any, tangents: Any) -> Any:
    results, slopes = jvp_of_varied(functools.partial(_by_scan, most, kept, with_visits), primals, tangents)
    return batch_first(results, primals), slopes


def _first_kept(needed: Array, most: int, kept: int) -> Array:
    return jnp.clip(needed - kept, 0, most - kept) if kept < most else jnp.zeros((), int)


def _put(place: Array, table: Array, entry: Array) -> Array:
    """The table with this entry, unless its place lies outside. A table of one row holds the latest."""
    if len(table) == 1:
        return entry[None]
    return table.at[jnp.where(place < 0, len(table), place)].set(entry, mode="drop")


def _side_by_side(blocks: Inexact[Array, "*levels K m m"]) -> Inexact[Array, "*levels m K*m"]:
    return blocks.reshape(*blocks.shape[:-3], -1, blocks.shape[-1]).mT


def _nothing_censored(chain: Chain) -> Censored:
    exponent = binary_order(largest(magnitude(chain.rewards[0]), 0)[0])
    lumped = jnp.zeros((chain.band * chain.lumps, chain.states + 1, len(chain.names) - 1))
    steps = jnp.pad(_side_by_side(chain.landing), ((0, len(chain.names)), (0, 0)))
    return Censored(steps, exponent, lumped, jnp.zeros(()), jnp.array(True))


def steepest() -> int:
    """Far below the top, the slope in a reward of 0 would overflow, and spoil the others. It is held to 2^this."""
    return 900 if has_float64() else 88


def _in_units(rewards: Inexact[Array, "m columns"], exponent: Float[Array, " columns"]) -> Array:
    return rewards * power_of_two(jnp.where(rewards == 0, jnp.minimum(-exponent, steepest()), -exponent))


def _next_exponent(v: Array, exponent: Array, next_rewards: Array) -> Float[Array, " columns"]:
    gathered, own = (binary_order(largest(magnitude(x), 0)[0], -np.inf) for x in (v, next_rewards))
    order = jnp.maximum(gathered + exponent, own)
    return jnp.where(order > -np.inf, order, exponent)


def _in_next_units(chain: Chain, steps: Array, exponent: Array, next_exponent: Array) -> Array:
    """The rewards of `steps` in their next units, with the area counted from one level further down."""
    m = chain.states
    rise = (next_exponent - exponent).clip(floats().minexp)
    # As a quotient, since XLA would work a factor out anew for every entry.
    found = steps * (1 / power_of_two(jnp.concatenate([jnp.zeros(m), rise])))[:, None]
    if not chain.is_area.any():
        return found
    return found + jnp.pad(chain.is_area * power_of_two(exponent[0] - next_exponent), (m, 0))[:, None] * steps[m]


def _lumped_share(chain: Chain, above: Censored, rare: Float[Array, "m _"], j: Array) -> tuple[Array, Array]:
    """The `lumped` of the next level, and this level's term of the band's error."""
    if not chain.lumps:
        return above.lumped, jnp.zeros(())
    K = chain.band
    A_K = magnitude(row(chain.up[:, -1], j - 2))
    newest = jnp.vstack([matmul(A_K, rare), above.exponent[1:]])
    lumped = above.lumped.at[lax.rem(j, K)].set(newest, mode="promise_in_bounds", wrap_negative_indices=False)
    oldest = lax.dynamic_index_in_dim(lumped, lax.rem(j + 1, K), keepdims=False, allow_negative_indices=False)
    share = oldest[:-1] * power_of_two(oldest[-1] - above.exponent[1:]) / jnp.maximum(rare, floats().tiny)
    return lumped, jnp.where(j > K, largest(jnp.maximum(share, sum_last(A_K)[:, None]), 0, 1)[0, 0], 0)
