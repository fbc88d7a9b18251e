"""The level reduction read from the bottom up: how often a step begins at each level. All is for one buffer size.

With N_j = (I − B_1)⁻¹ and the B_k as they stood when level j was censored, the visits to that level are

    x_j = (e_j + Σ_{k ≥ 2} x_{j+k−1} B_k) N_j,

where e_j is the flow that passes it on its way down from the empty state and from the start. This is the recursion of
Ramaswami (1988) for a finite chain.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact, Int

from ...numerics.idioms import recomputed
from ...numerics.scaled import binary_order, magnitude, power_of_two
from ...numerics.small import matmul
from .boundary import Entries, Flow, descend, from_empty
from .chain import Buffers, Chain
from .levels import Passages

# Under overload the visits grow from level to level, and are scaled down once they pass 2^this.
_LARGEST_ORDER = 64


class Visits(NamedTuple):
    """Totals from the start to the end of the chain; for one that goes on for ever, long-run rates up to a factor."""

    idle: Inexact[Array, "*buffers states"]  # time spent empty
    steps: Inexact[Array, "*buffers top states"]  # begun with 0, 1, ... free places
    exponent: Float[Array, "*buffers"]  # both are in units of 2^exponent


def climb(
    chain: Chain, passages: Passages, buffers: Buffers, size: Int[Array, ""], start: Entries, idle: Flow
) -> Visits:
    """The visits, from the one row of the time spent in each empty state."""

    def entering(height: Array) -> Flow:
        return matmul(idle, from_empty(chain).at(height)) + start.at(height)

    highest = max(len(chain.idle) - 1, buffers.highest_start)
    passing = Entries(descend(chain, passages, size, entering, highest)[1], 1)

    @recomputed
    def level(carry: tuple[Array, Array], factors: tuple[Array, Array, Array]) -> tuple[tuple[Array, Array], tuple]:
        below, exponent = carry
        free, N, returns = factors
        (here,) = matmul(returns @ below + passing.at(size - free) * power_of_two(-exponent), N)
        order = jnp.maximum(binary_order(magnitude(here).max()) - _LARGEST_ORDER, 0)
        below = jnp.concatenate([here, below[: -len(here)]]) * power_of_two(-order)
        return (below, exponent + order), (here, exponent)

    table = passages.table
    nothing = jnp.zeros(table.returns.shape[-1], idle.dtype), jnp.zeros(())
    factors = jnp.arange(1, len(table.visits) + 1), table.visits, table.returns
    (_, last), (steps, exponents) = lax.scan(level, nothing, factors, reverse=True)
    unit = power_of_two(-last)
    steps = jnp.concatenate([passing.at(size) * unit, steps * power_of_two(exponents - last)[:, None]])
    return Visits(idle[0] * unit, steps[: buffers.top], last)


def by_height(idle: Array, table: Inexact[Array, "top ..."], size: Int[Array, ""]) -> Inexact[Array, "top+1 ..."]:
    """For one buffer, the empty state's row and then a `table` by the free places 0, 1, ..., turned round."""
    return jnp.concatenate([idle[None], turned(table, size)])


def by_free(table: Inexact[Array, "top+1 ..."], size: Int[Array, ""]) -> Inexact[Array, "top ..."]:
    """The way back from `by_height`, without the empty state."""
    return turned(table[1:], size)


def turned(table: Inexact[Array, "top ..."], size: Int[Array, ""]) -> Inexact[Array, "top ..."]:
    """A table by the free places 0, 1, ... as one by the heights 1, 2, ..., or the other way. Past `size` it is 0."""
    return table.at[size - 1 - np.arange(len(table))].get(mode="fill", fill_value=0, wrap_negative_indices=False)
