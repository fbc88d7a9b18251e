"""The counting matrices of a marked Markov chain, as truncated power series with matrix coefficients.

`D` is `[D0, D1, ...]`, the rates of the moves with 0, 1, ... marks, and its sum is a generator. P(k, t) holds the
chances of k marks by time t, jointly with the phase then. Over a service time T this gives the blocks of the
M/G/1-type chain embedded at departures (Neuts 1989; Lucantoni 1991),

    A_k = E[P(k, T)],    Σ_k A_k z^k = E[exp(D(z) T)],    D(z) = Σ_k D_k z^k.

A series has `band + 1` blocks: block k holds the paths with k marks, and the last holds all those with `band` or
more. With band 0 the one block is a function of the generator; for a subgenerator mark its exits and read block 0.

Every service law is built from these pieces. None subtracts, so far tails keep their digits. They also take a series
with an axis of levels after that of the blocks (`level_series`), so a law counts its matrix axes from the end.

    an exponential time of rate μ    A(z) = μ (μI − D(z))⁻¹      `exponential_time`
    a constant time t                A(z) = exp(D(z) t)          `uniformization.constant_time`
    a sum of independent times       A(z) = A₁(z) A₂(z)          `then`
    a mixture                        A(z) = Σ_i p_i A_i(z)       `mixture`
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from . import level_series
from .checks import Tree
from .gth import solve_transient
from .idioms import horner

Series = Inexact[Array, "blocks rows columns"]
Discount = Inexact[Array, ""] | None

_GROUP = 16


class Counts(NamedTuple):
    """What a marked chain does during a random time T, with P(k, t) the chance of k marks by time t.

    `A[k]` is E[e^{-sT} P(k, T)], and `sojourn[k]` is E ∫₀ᵀ e^{-st} P(k, t) dt. Given a rate `r`,
    the sojourn also has the factor e^{-r (T − t)}, the transform of the time that is left.
    """

    A: Series
    sojourn: Series


def tail_sums(x: Inexact[Array, "n ..."]) -> Inexact[Array, "n ..."]:
    """Entry k is the sum of the entries from k on, summed from the far end."""
    return lax.cumsum(x, reverse=True)


def batch_tails(D: Series) -> Float[Array, "batches-1 m"]:
    """The rates of the moves with at least 1, 2, ... marks."""
    return tail_sums(D[1:].sum(2))


def shift(x: Series, axis: int = 0) -> Series:
    """One more mark on every path."""
    if x.shape[axis] == 1:
        return x
    part = functools.partial(lax.slice_in_dim, x, axis=axis)
    return jnp.concatenate([jnp.zeros_like(part(0, 1)), part(0, -2), part(-2, -1) + part(-1, None)], axis)


def convolve(x: Series, y: Series) -> Series:
    """The paths of `x` followed by those of `y`, in the band of `x`."""
    if level_series.has_levels(x):
        return level_series.convolve(x, y)
    return horner(lambda total, block: shift(total) + x @ block, x @ y[-1], y[:-1], unroll=len(y) <= 2)


def then(first: Counts, second: Counts, onward: Array | float = 1.0) -> Counts:
    """The counts during the sum of two independent times. `onward` is the second time's transform at `r`."""
    both = convolve(first.A, jnp.concatenate(second, axis=-1))
    A, later = jnp.split(both, 2, axis=-1)
    return Counts(A, onward * first.sojourn + later)


def mixture(component: Callable[[Array], Tree], weights: Float[Array, " n"], values: Float[Array, " n"]) -> Tree:
    """The sum of `weights[i] * component(values[i])`, a few components at a time to bound the memory."""

    def group(pair: tuple[Array, Array]) -> Tree:
        return jax.tree.map(lambda x: jnp.tensordot(pair[0], x, 1), jax.vmap(component)(pair[1]))

    if len(weights) <= _GROUP:
        return group((weights, values))
    extra = -len(weights) % _GROUP
    weights = jnp.pad(weights, (0, extra)).reshape(-1, _GROUP)
    values = jnp.pad(values, (0, extra), "edge").reshape(-1, _GROUP)
    return jax.tree.map(lambda x: x.sum(0), lax.map(jax.checkpoint(group), (weights, values)))


def resolvent(D: Series, exit: Inexact[Array, " m"], band: int, start: Inexact[Array, "r m"]) -> Series:
    """The time spent in each state with each count by a chain that starts as `start` and leaves at rate `exit`.

    This is start (diag(exit) − D(z))⁻¹, block by block: X_k = (Σ_{i ≥ 1} X_{k−i} D_i) (diag(exit) − D0)⁻¹.
    """
    if level_series.has_levels(D):
        return level_series.resolvent(D, exit, band, start)
    eye = jnp.eye(D.shape[-1])
    whatever_the_marks = solve_transient(D.sum(0), exit, eye)
    if band == 0:
        return (start @ whatever_the_marks)[None]
    until_a_mark = solve_transient(D[0], exit + D[1:].sum((0, 2)), eye)

    def advance(inflow: Array, _: None) -> tuple[Array, Array]:
        time = inflow[0] @ until_a_mark
        return jnp.pad(inflow[1:], ((0, 1), (0, 0), (0, 0))) + time @ D[1:], time

    first = jnp.zeros((len(D) - 1, *start.shape), until_a_mark.dtype).at[0].set(start)
    beyond, times = lax.scan(advance, first, length=band)
    return jnp.concatenate([times, (beyond.sum(0) @ whatever_the_marks)[None]])


def exponential_time(D: Series, rate: Float[Array, ""], band: int, s: Discount, r: Discount = None) -> Counts:
    """The counts during an exponential time."""
    size = D.shape[-1]
    sojourn = resolvent(D, jnp.full(size, rate if s is None else rate + s), band, jnp.eye(size))
    return Counts(rate * sojourn, sojourn if r is None else rate / (rate + r) * sojourn)
