"""Distributions of a count, and their statistics from the masses at 0, 1, ... on the last axis."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from ..numerics.checks import Numbers, poison
from ..numerics.idioms import broadcasting
from ..numerics.inversion.problem import RTOL
from ..solvers.time_domain import CDF, PDF, SF, of_kind
from .base import WithMasses

Masses = Inexact[Array, "*batch counts"]


class Lattice(WithMasses):
    """The distribution of a number of packets X."""

    def pmf(self, n: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """P(X = n)."""
        return self._at(PDF, "n", n, rtol)

    def cdf(self, n: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """P(X ≤ n)."""
        return self._at(CDF, "n", n, rtol)

    def sf(self, n: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """P(X > n), computed as such, so that a small tail keeps its digits."""
        return self._at(SF, "n", n, rtol)


@jax.jit
@broadcasting
def moment(masses: Masses, order_and_centre: tuple[ArrayLike, ArrayLike]) -> Array:
    """E[(X − centre)^order]. It is linear in the masses, so it serves their transforms too."""
    order, centre = order_and_centre
    return (masses * (np.arange(masses.shape[-1]) - jnp.asarray(centre)[..., None]) ** lax.stop_gradient(order)).sum(-1)


def variance(masses: Masses, _: None = None) -> Array:
    """The variance, taken about a count near the mean so that it does not cancel."""
    mean = moment(masses, (1.0, 0.0))
    centre = lax.stop_gradient(mean).round()
    return jnp.maximum(moment(masses, (2.0, centre)) - (mean - centre) ** 2, 0)


@jax.jit
@broadcasting
def curve(masses: Masses, points_and_kind: tuple[Float[Array, "*n"], ArrayLike]) -> Array:
    """The cdf, the tail or the mass at any real points. It is linear in the masses too."""
    n, kind = points_and_kind
    # Entry i stands for the count i − 1, and the first and the last for all counts beyond them.
    padded = jnp.pad(masses, [(0, 0)] * (masses.ndim - 1) + [(1, 2)])
    at_most = jnp.cumsum(padded[..., :-1], axis=-1)
    above = lax.cumsum(padded[..., 1:], axis=masses.ndim - 1, reverse=True)
    table = of_kind(kind, at_most, above, padded[..., :-1])
    whole = jnp.floor(jnp.nan_to_num(n))
    index = jnp.where((kind == PDF) & (n > whole), 0, jnp.clip(whole + 1, 0, table.shape[-1] - 1))
    return poison(table[..., index.astype(int)], ~jnp.isnan(n))
