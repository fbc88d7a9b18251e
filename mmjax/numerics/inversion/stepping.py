"""A Markov chain's distribution after any time, from its resolvent, with the digits of every entry.

Padé's approximant of the degrees 9 and 10 is e^z ≈ Σ_j r_j / (z_j − z). So for a step h, with R(s) = (sI − Q)⁻¹,

    p e^{Qh} ≈ Σ_j (r_j / h) p R(z_j / h),        ∫₀ʰ p e^{Qu} du ≈ Σ_j (r_j / z_j) p R(z_j / h).

This is the inversion of Vlach (1969), restarted in equal steps, which share their resolvents.
The approximant vanishes at infinity, so a step may hold any number of events. No single inversion can follow an entry
that falls by many orders of magnitude, but a few steps do. Their number is doubled until no entry changes.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..checks import poison
from ..iteration import batch_first, jvp_of_varied, repeat

# The z_j and the r_j of the upper half-plane. The others are their conjugates.
POLES, RESIDUES = np.array(
    [
        (12.83767707781087 + 1.6660625841623014j, -36902.04688002555 + 196990.46352900364j),
        (12.226131484162151 + 5.012719263676864j, 61276.99970585151 - 95408.59890732402j),
        (10.934303430600009 + 8.409672996003092j, -28916.57227032423 + 18169.18510009644j),
        (8.77643464008261 + 11.921853898301213j, 4655.360846398174 - 1.9017730305830138j),
        (5.225453367344361 + 15.729529045639259j, -118.74140189989652 - 141.30369232172347j),
    ]
).T
MAX_STEPS = 2**14
_FIRST_STEPS = 4
# Twice the steps leave the square of an error, or 2^−19 of it.
_AGREEMENT = 1e-4

# From the parameters and s to the function p ↦ p R(s), which is a pytree.
Resolvent = Callable[[Any, Array], Callable[[Array], Array]]
Evolved = Float[Array, "2 *states"]  # the distribution at the end, and its mean over the time


class Floor(NamedTuple):
    """Below what a probability need not have its digits."""

    entry: Float[Array, ""] | float
    total: Float[Array, ""] | float = 0.0  # if less than this is left of a chain that ends, nothing more matters


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def evolved(resolvent: Resolvent, parameters: Any, p: Array, t: Float[Array, ""], floor: Floor) -> Evolved:
    """For a time t > 0; NaN if the steps do not suffice."""
    return batch_first(_search(resolvent, parameters, p, t, floor)[0], (parameters, p, t, floor))


@functools.partial(evolved.defjvp, symbolic_zeros=True)
def _derivative(resolvent: Resolvent, primals: Any, tangents: Any) -> tuple[Evolved, Evolved]:
    found, steps = _search(resolvent, *lax.stop_gradient(primals))

    def again(*arguments: Any) -> Evolved:
        return poison(_in_steps(resolvent, steps, *arguments), ~jnp.isnan(found))

    values, slopes = jvp_of_varied(again, primals[:3], tangents[:3])
    return batch_first(values, tuple(primals)), slopes


def _search(resolvent: Resolvent, parameters: Any, p: Array, t: Array, floor: Floor) -> tuple[Evolved, Array]:
    def doubled(state: tuple[Array, Evolved, Array]) -> tuple[Array, Evolved, Array]:
        steps, last, _ = state
        found = _in_steps(resolvent, 2 * steps, parameters, p, t)
        least = jnp.where(jnp.abs(found[0]).sum() < floor.total, floor.total, floor.entry)
        return 2 * steps, found, (jnp.abs(found - last) > _AGREEMENT * found + least).any()

    first = jnp.asarray(_FIRST_STEPS // 2), jnp.full((2, *p.shape), np.inf), jnp.asarray(True)
    steps, found, differs = lax.while_loop(lambda state: state[2] & (state[0] < MAX_STEPS), doubled, first)
    return poison(found, ~differs), steps


def _in_steps(resolvent: Resolvent, steps: Array, parameters: Any, p: Array, t: Array) -> Evolved:
    h = t / steps
    resolvents = jax.vmap(resolvent, (None, 0))(parameters, POLES / h)
    weights = 2 * jnp.stack([RESIDUES / h, RESIDUES / POLES / t])

    def one_step(_: Array, now: Evolved) -> Evolved:
        transforms = jax.vmap(lambda times_R: times_R(now[0]))(resolvents)
        return jnp.tensordot(weights, transforms, 1).real.at[1].add(now[1])

    return repeat(one_step, jnp.stack([p, jnp.zeros_like(p)]), steps, MAX_STEPS)
