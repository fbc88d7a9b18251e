"""The sizes of the packets in levels of memory, and the chance that one fits.

A packet of x levels takes the whole number below or above x at random, which keeps the mean. So a packet of less than
one level either takes a whole one or vanishes. A level divides the largest size, and it is chosen so that the other
sizes are as nearly whole as can be.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from ...numerics.gth import solve_transient
from ...numerics.idioms import horner
from .packets import TINY, PacketMix, hats

_MOST_CLASSES = 8
_FEW = 20  # packets of one size, up to which the contents of a buffer are listed
# Earlier services have filled some of the room in the last level. The share that is left is fitted to simulations.
_NOT_YET_FILLED = 0.6

Fits = Float[Array, "levels levels"]  # the chance that k levels are accepted while M are held


class Rounded(NamedTuple):
    """A buffer and its packets in levels. The packets that do not vanish fall into a few classes."""

    level: Float[Array, ""]  # in bytes
    x: Float[Array, " n"]  # the memory of each size
    k: Int[Array, " classes"]  # the memory of each class
    p: Float[Array, " classes"]  # the share of all packets
    work: Float[Array, " classes"]  # the bytes to send
    fits: Fits
    listed: Float[Array, " levels"]  # the chance that so few packets are held that their bytes were counted

    @staticmethod
    def of(mix: PacketMix, buffer: Float[Array, ""], used: Float[Array, ""], levels: int) -> Rounded:
        """The arrays have room for `levels`, of which the buffer takes up to `used`."""
        largest = mix.memory.max()
        parts = lax.stop_gradient(_best_parts(mix, jnp.floor(largest * (used - 2) / buffer), levels))
        # In this order a multiple of the largest size is a whole number of levels exactly.
        x, top = mix.memory * parts / largest, buffer * parts / largest
        nodes = _nodes(lax.stop_gradient(x), lax.stop_gradient(mix.probs), levels)
        shares, k = _split(hats(x, nodes)[1:] * mix.probs, nodes[1:], mix.sizes / x)
        p = shares.sum(1)
        work = k * (shares @ (mix.sizes / x)) / (p + TINY)
        return Rounded(largest / parts, x, k, p, work, *_fits(mix, x, buffer, top, levels))


def steps_up(steps: Float[Array, " levels"]) -> Float[Array, "levels levels"]:
    """The chances to go from each level to each other, if `steps` is the law of the rise."""
    M = np.arange(len(steps))
    return jnp.triu(steps[M - M[:, None]])


def reached(steps: Float[Array, " levels"]) -> Float[Array, " levels"]:
    """The chance that a sum of such steps ever equals each level."""
    up = steps_up(steps)
    return solve_transient(up, jnp.maximum(1 - up.sum(1), 0), jnp.eye(len(steps)))[0]


def rounding_variance(x: Float[Array, "*rows n"], probs: Float[Array, " n"]) -> Float[Array, "*rows"]:
    return (x % 1 * (1 - x % 1)) @ probs


def _best_parts(mix: PacketMix, most: Array, levels: int) -> Float[Array, ""]:
    """The levels in the largest size, up to `most`, that round the sizes least."""
    parts = jnp.maximum(most - np.arange(levels // 2), jnp.ceil(0.6 * most))
    variance = rounding_variance(mix.memory * parts[:, None] / mix.memory.max(), mix.probs)
    return parts[jnp.argmin((variance + 0.08) / parts**2)]


def _nodes(x: Float[Array, " n"], probs: Float[Array, " n"], levels: int) -> Int[Array, " classes+1"]:
    """The whole numbers to round to: 0, the highest, and then each time the one that takes out the most variance."""
    M = np.arange(levels)
    beyond = jnp.maximum(x - M[:, None], 0) @ probs

    def with_one_more(_: Array, is_node: Array) -> Array:
        below = lax.cummax(jnp.where(is_node, M, 0))
        above = lax.cummin(jnp.where(is_node, M, levels - 1), reverse=True)
        gain = beyond[below] * (above - M) + beyond[above] * (M - below) - beyond * (above - below)
        return is_node.at[jnp.argmax(jnp.where(is_node, -np.inf, gain))].set(True)

    classes = min(2 * len(x) - 1, _MOST_CLASSES)  # the largest size needs one
    is_node = lax.fori_loop(1, classes, with_one_more, (M == 0) | (jnp.ceil(x.max()) == M))
    return jnp.nonzero(is_node, size=classes + 1)[0]


def _split(shares: Float[Array, "classes n"], k: Array, work_a_level: Float[Array, " n"]) -> tuple[Array, Array]:
    """Unlike sizes can take the same cells. So the class whose work varies most becomes two."""
    excess = work_a_level - (shares @ work_a_level / (shares.sum(1) + TINY))[:, None]
    c = jnp.argmax(k**2 * (shares * excess**2).sum(1))
    larger = shares[c] * (excess[c] > 0)
    return jnp.vstack([shares.at[c].add(-larger), larger]), jnp.append(k, k[c])


def _fits(mix: PacketMix, x: Array, buffer: Array, top: Array, levels: int) -> tuple[Fits, Float[Array, " levels"]]:
    """Whether a packet fits is certain only if the sum of the levels held is exact.

    The sum is blurred if packets in it were rounded, which is unlikely where it is a multiple of the packet's own
    size. It is too low if packets have vanished from it, unless they are so many that others have made up for them.
    """
    k = np.maximum(np.arange(levels), 1)[:, None]
    M = np.arange(levels)
    room = top - M - k
    is_mixed = (M % k > 0) | (k < 3)
    variance = rounding_variance(x, mix.probs) * (M + k) / (mix.probs @ x)
    blurred = -jnp.expm1(-6 * variance) * is_mixed
    rates = mix.probs * mix.phase_loads().max() / (mix.probs @ x)  # of the sizes, while a level is sent
    staying = rates @ jnp.minimum(x, 1) * k
    # The mean gap before a packet, of at most its own service, with and without those that vanish.
    gap, gap_in_levels = (-jnp.expm1(-arrivals) / arrivals for arrivals in (rates.sum() * k, staying))
    too_low = 1 - (gap / gap_in_levels) ** (M / k)
    made_up = jnp.where(k == 1, 1, jnp.minimum(rates @ (x * (x < 1)), 1) * is_mixed)

    sharp = jnp.clip(1 + room * jnp.maximum(buffer / top, 1), 0, 1)
    fits = sharp + blurred * (jnp.clip(room + 0.5, 0, 1) - sharp)
    fits, listed = _by_contents(mix, x, buffer, fits)
    fits = fits + too_low * (jnp.clip(room + made_up / 2, 0, 1) - fits)
    return jnp.where(M == 0, 1, fits * (M + k < levels)), listed


def _by_contents(mix: PacketMix, x: Array, buffer: Array, otherwise: Fits) -> tuple[Fits, Float[Array, " levels"]]:
    """With few packets held, one byte can decide whether another fits. So those contents are listed, and counted.

    The numbers n of the three main sizes have the multinomial weight of independent packets, and lie at the levels
    that their rounding gives. The share of a level's weight that is not listed keeps the chance `otherwise`.
    """
    levels = len(otherwise)
    steps = hats(x, np.arange(levels)).at[0].set(0) * mix.probs  # by the size
    steps = steps / steps.sum()
    main = lax.top_k(lax.stop_gradient(mix.probs * mix.memory * (x >= 1)), 3)[1]
    main_steps = (steps * (x >= 1))[:, main]

    n = np.indices((_FEW,) * 3)
    factorial = np.array([float(math.factorial(i)) for i in range(3 * _FEW)])
    orders = (factorial[n.sum(0)] / factorial[n].prod(0))[..., None]
    room = buffer - jnp.tensordot(mix.memory[main], n, 1)[..., None] - mix.memory[main]
    weights = jnp.concatenate([orders, orders * jnp.clip(1 + room, 0, 1)], -1)

    # Sum over each size's number in turn: the first by its powers, and the others by Horner's rule.
    first, *others = jax.vmap(steps_up, 1)(main_steps)
    powers = lax.scan(lambda law, _: (law @ first, law), jnp.eye(levels)[0], length=_FEW)[1]
    weights = jnp.tensordot(weights, powers, (0, 0))
    for up in others:
        weights = horner(functools.partial(_one_more, up), weights[-1], weights[:-1])

    listed, fitting = jnp.split(weights / (reached(steps.sum(1)) + TINY), [1])
    shares = main_steps / (steps.sum(1, keepdims=True) + TINY)
    return jnp.clip(otherwise * (1 - shares.sum(1, keepdims=True) * listed) + shares @ fitting, 0, 1), listed[0]


def _one_more(up: Float[Array, "levels levels"], total: Array, term: Array) -> Array:
    return total @ up + term


def slipping_in(mix: PacketMix, rounded: Rounded, age: Float[Array, "*ages"]) -> Float[Array, "*ages"]:
    """The share of all packets that still fit, this many bytes after the last level was taken.

    If a larger packet took it, the room left is uniform up to that packet's size or a level. Smaller ones fill it.
    """
    x = jnp.minimum(rounded.x, 1)
    taking = mix.probs * x  # the last level
    order = jnp.argsort(mix.memory)
    rank = jnp.searchsorted(mix.memory[order], mix.memory, side="right")

    def of_larger(weights: Float[Array, " n"]) -> Float[Array, " n"]:
        return jnp.append(lax.associative_scan(jnp.add, weights[order], reverse=True), 0)[rank]

    by_larger = of_larger(taking)
    by_the_rest = lax.associative_scan(jnp.add, taking[order])[rank - 1]
    widest = (of_larger(taking * x) + TINY) / (by_larger + TINY)
    filling = by_the_rest * mix.phase_loads().max() / (mix.probs @ mix.sizes)
    still_fits = jnp.maximum(1 - (x + age[..., None] * filling) / widest, 0)
    return _NOT_YET_FILLED * still_fits @ (mix.probs * by_larger / taking.sum())
