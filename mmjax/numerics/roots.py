"""Quantiles of a distribution known only through its two tails."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from .checks import poison

_MAX_STEPS = 120
_CLOSE = 1e-8

# (x, upper, active) to P(X > x) where upper and P(X ≤ x) elsewhere, and a second array that is handed back.
Tails = Callable[[Array, Array, Array], tuple[Array, Array]]


class _Search(NamedTuple):
    x: Array
    last_x: Array
    last_gap: Array
    low: Array
    high: Array
    active: Array
    side: Array
    steps: Array


def quantile(
    tails: Tails, p: Float[Array, "*shape"], scale: Float[Array, "*shape"], wanted: Bool[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The positive x with P(X ≤ x) = p where `wanted`, with implicit derivatives, and what `tails` handed back there.

    The search is a bracketed secant method on log x against log(−log P(X > x)), on which scales an exponential
    law is a line. It starts from the exponential law of mean `scale`, and always reads the smaller tail.
    """
    p = jnp.where(wanted, p, 0.5)
    upper = p > 0.5

    def hazard(tail: Array) -> Array:
        from_upper = -jnp.log(jnp.where(upper, tail, 0.5))
        return jnp.log(jnp.where(upper, from_upper, -jnp.log1p(-jnp.where(upper, 0.5, tail))))

    target = hazard(jnp.where(upper, 1 - p, p))

    def gap(x: Array, active: Array) -> tuple[Array, Array]:
        tail, side = tails(jnp.exp(x), upper, active)
        return jnp.where(active, hazard(jnp.where(active, jnp.minimum(tail, 1), 0.5)) - target, x), side

    def step(search: _Search) -> _Search:
        x, active = search.x, search.active
        value, side = gap(x, active)
        low, high = jnp.where(value < 0, x, search.low), jnp.where(value >= 0, x, search.high)
        slope = (value - search.last_gap) / (x - search.last_x)
        reach = 2.0 ** jnp.minimum(search.steps, 6)
        secant = x - jnp.clip(value / jnp.where((slope > 0) & (slope < np.inf), slope, 1), -reach, reach)
        bisect = (secant <= low) | (secant >= high) | (search.steps > 10) & (search.steps % 2 == 0)
        close = jnp.abs(value) <= _CLOSE
        new = jnp.where(bisect & jnp.isfinite(high - low), jnp.where(close, x, (low + high) / 2), secant)
        going = active & ~close & (high - low > 1e-13 * jnp.maximum(jnp.abs(x), 1)) & ~jnp.isnan(value)
        new, side = jnp.where(active, new + 0 * jnp.sign(value), x), jnp.where(active, side, search.side)
        return _Search(new, x, value, low, high, going, side, search.steps + 1)

    def solve(_: object, x: Array) -> tuple[Array, Array]:
        far = jnp.full_like(x, np.inf)
        first = _Search(x, x, far, -far, far, wanted, jnp.zeros_like(x), jnp.zeros((), int))
        found = lax.while_loop(lambda search: search.active.any() & (search.steps < _MAX_STEPS), step, first)
        return poison(found.x, ~found.active), found.side

    guess = lax.stop_gradient(jnp.where(wanted, jnp.log(scale) + jnp.maximum(target, -3), 0))
    root, side = lax.custom_root(
        lambda x: gap(x, wanted)[0], guess, solve, lambda slope, y: y / slope(jnp.ones_like(y)), has_aux=True
    )
    return jnp.exp(root), side
