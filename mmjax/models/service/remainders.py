"""The differences of a Laplace–Stieltjes transform H that cancel near s = 0, each to its own relative accuracy.

H1(s) = (1 − H(s)) / s is the transform of the tail P(T > t), and H2(s) = (E[T] − H1(s)) / s that of the tail's tail.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from ...numerics.iteration import largest_in_batch
from . import laws
from .laws import ServiceLaw

_TERMS = 16
_CROSSING = 2.0**-120


class Remainders(NamedTuple):
    """H, H1 and H2 at the same points."""

    H: Inexact[Array, "*s"]
    H1: Inexact[Array, "*s"]
    H2: Inexact[Array, "*s"]


def remainders(law: ServiceLaw, s: Inexact[Array, " n"]) -> Remainders:
    H = laws.lst(law, s)
    return _without_series(law, s, H) if laws.is_heavy_tailed(law) else _by_series(law, s, H)


def by_differences(mean: Float[Array, "..."], s: Inexact[Array, "*s"], H: Inexact[Array, "*s"]) -> Remainders:
    """The definitions as they stand, which serve away from 0."""
    H1 = (1 - H) / s
    return Remainders(H, H1, (mean - H1) / s)


def _by_series(law: ServiceLaw, s: Inexact[Array, " n"], H: Inexact[Array, " n"]) -> Remainders:
    """Near 0, H2(s) = Σ_j E[T^(j+2)] (−s)^j / (j+2)!."""
    mean = laws.mean(law)
    unit = lax.stop_gradient(mean)
    scaled = laws.stretched(law, 1 / unit)
    terms = jnp.stack([laws.moment(scaled, j) / float(math.factorial(j)) for j in range(2, _TERMS + 3)])
    near = jnp.abs(s * unit) < lax.stop_gradient(1e-17 * terms[0] / terms[-1]) ** (1 / _TERMS)
    # Each branch gets a harmless point where it is not taken, since a NaN there would reach the gradient.
    H2 = unit**2 * jnp.polyval(terms[::-1].astype(s.dtype), -jnp.where(near, s, 0) * unit, unroll=1)
    far = by_differences(mean, jnp.where(near, 1 / unit, s), H)
    return Remainders(H, jnp.where(near, mean - s * H2, far.H1), jnp.where(near, H2, far.H2))


def _without_series(law: ServiceLaw, s: Inexact[Array, " n"], H: Inexact[Array, " n"]) -> Remainders:
    """A heavy tail has no Taylor series. H1 and H2 are then the times that a chain spends unmarked in two states.

    It is marked at the rate s in the first, and crosses to the second so rarely that this takes nothing from the first.
    """
    mean = laws.mean(law)
    unit = lax.stop_gradient(mean)
    crossing = _CROSSING / unit

    def integrals(s: Inexact[Array, ""]) -> tuple[Array, Array]:
        D = jnp.array([[[-s - crossing, crossing], [0, 0]], [[s, 0], [0, 0]]])
        time = laws.counts(law, D, 1).sojourn[0, 0]
        return time[0], time[1] / crossing

    near = (jnp.abs(lax.stop_gradient(s * unit)) < 1).any()
    return lax.cond(
        largest_in_batch(near.astype(int)) > 0,
        lambda: Remainders(H, *jnp.vectorize(integrals)(s)),
        lambda: by_differences(mean, s, H),
    )
