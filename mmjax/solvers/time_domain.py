"""From a queue's Laplace transforms back to time: what its curves and their quantiles share.

With f(s) = E[e^{-sX}], the density of X has the transform f(s), the cdf has f(s) / s, and the tail has (1 − f(s)) / s.
A solver gives whichever are asked for, each without cancellation, and `numerics.inversion` inverts them by Fourier
series (Abate and Whitt 1992).
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from ..models.service import laws
from ..models.service.laws import ServiceLaw
from ..numerics import quantiles
from ..numerics.checks import Tree, poison
from ..numerics.idioms import clip_rounding
from ..numerics.inversion.problem import NEGLIGIBLE, RTOL, Ripple
from ..numerics.inversion.series import ON_JUMP
from ..numerics.quantiles import Level
from .reduction.chain import TOLERANCE

# The kinds of curve. For a law with atoms alone, PDF stands for their masses.
CDF, SF, PDF = range(3)
# The absolute accuracy of a value that has fallen far below its earlier size, where no contour can keep its digits.
FLOOR = 1e-11
# Early overflows come from services with unusually many arrivals, so under a trace inversions take a wider band.
HEADROOM = 2
NO_CONVERGENCE = (
    "The inversion cannot reach rtol at this argument. Raise rtol, or ask for a tail that is less far out. With "
    "Discrete or Uniform times that share no coarse step, this happens at and next to sums of them, where the result "
    "jumps: move the argument off such a sum, or round the times to a common step."
)
# The share of rtol that the band may use up.
BAND_SHARE = 0.02
# The largest share of a quantile's probability that an absolute error may be.
_FLOOR_SHARE = 1e-3

PerBuffer = Float[Array, " buffers"]
Table = Float[Array, "points kinds buffers"]


class Request(NamedTuple):
    """The values of a duration's curves that are asked for."""

    x: Float[Array, " points"]
    kinds: Int[Array, "kinds 1"]
    wanted: Bool[Array, "#points #kinds #buffers"]
    rtol: Float[Array, ""]
    floor: Float[ArrayLike, "*#table"] = FLOOR


# From a request to its values, and the band's errors in them.
Curves = Callable[[Request], tuple[Table, Table]]


class Support(NamedTuple):
    """The least and the most that a duration can be."""

    shortest: Float[Array, "#buffers"]
    longest: Float[Array, "#buffers"]

    def has_begun(self, x: Array) -> Array:
        return x >= self.shortest * (1 - ON_JUMP)

    def has_ended(self, x: Array) -> Array:
        return x >= self.longest * (1 - ON_JUMP)

    def outside(self, x: Array, kinds: Array) -> Array:
        """The curves at points before the shortest duration, or from the longest on."""
        return jnp.where(kinds == PDF, 0.0, self.has_ended(x) == (kinds == CDF))


def service_ripple(service: ServiceLaw, t: Float[Array, ""]) -> Ripple:
    """The ripple that services in a row have left near a time `t`."""
    # A law with several edges has several ripples, and another may be the strongest at a much earlier time.
    since = 1 / 2 if len(laws.edges(service).times) > 1 else 1 / 8
    services = jnp.maximum(t / laws.mean(service), 1)
    period, lattice = laws.period(service, services)
    lasts = since * services * jnp.log(jnp.abs(laws.lst(service, 2j * np.pi / period))) > np.log(1e-8)
    return Ripple(jnp.where(lasts, period, 0), jnp.asarray(lattice), laws.is_constant(service), since)


def ripple(parameters: tuple[Any, ...], t: Float[Array, ""]) -> Ripple:
    """`service_ripple` for an inversion whose parameters begin with something that has a `service`."""
    return service_ripple(parameters[0].service, t)


def band_error(error: Array, rtol: ArrayLike = RTOL) -> Array:
    """The band's error in an inverted value, rescaled so that `TOLERANCE` is the most that it may be."""
    return error * TOLERANCE["float64"] / (BAND_SHARE * rtol)


def invertible(t: Float[Array, " times"]) -> tuple[Bool[Array, " times"], Float[Array, " times"]]:
    """Which times need an inversion, and the times with a harmless stand-in for the others."""
    inside = (t > 0) & (t < np.inf)
    return inside, jnp.where(inside, t, 1.0)


def of_kind(kinds: ArrayLike, cdf: Array, sf: Array, pdf: Array) -> Array:
    return jnp.where(kinds == CDF, cdf, jnp.where(kinds == SF, sf, pdf))


def at_most_one(values: Array, kinds: ArrayLike = CDF) -> Array:
    """Probabilities with their rounding clipped off. A density stays as it is."""
    return jnp.where(kinds == PDF, values, clip_rounding(values, 0, 1))


def buffers_first(values: Tree, shape: tuple[int, ...]) -> Tree:
    """Arrays of shape (points, buffers, ...) as (buffers, *shape, ...)."""
    return jax.tree.map(lambda x: x.swapaxes(0, 1).reshape(x.shape[1], *shape, *x.shape[2:]), values)


def curve(curves: Curves, x: Float[Array, "*x"], kind: Array, rtol: Array) -> tuple[Array, Array]:
    """One kind of curve for every buffer, and the band's error, both of shape (buffers, *x)."""
    values, error = curves(Request(x.ravel(), jnp.reshape(kind, (1, 1)), jnp.array(True), rtol))
    return buffers_first((values[:, 0], band_error(error[:, 0], rtol)), x.shape)


def search_rtol(rtol: Array) -> Array:
    """The accuracy of the probabilities behind a quantile, whose own error is larger where the cdf is flat."""
    return jnp.maximum(rtol / 30, jnp.minimum(rtol, RTOL))


def tails_of(curves: Curves, level: Level, rtol: Array) -> quantiles.Tails:
    """What a search for quantiles reads of `curves`, at points of shape (..., buffers, levels)."""
    rtol = search_rtol(rtol)
    floor = jnp.minimum(FLOOR, _FLOOR_SHARE * lax.stop_gradient(level.smaller))

    def tails(x: Array, upper: Array, active: Array) -> tuple[Array, Array]:
        def by_point(table: Array) -> Array:
            return jnp.broadcast_to(table, x.shape).reshape(-1, 1, 1)

        buffers = jnp.arange(x.shape[-2])
        kinds = jnp.array([[CDF], [SF]])
        wanted = by_point(active) & (by_point(jnp.where(upper, SF, CDF)) == kinds)
        wanted = wanted & (by_point(buffers[:, None]) == buffers)
        found = curves(Request(x.ravel(), kinds, wanted, rtol, by_point(floor)))
        values, error = (jnp.where(wanted, table, 0).sum((1, 2)).reshape(x.shape) for table in found)
        return poison(values, ~active | (floor > NEGLIGIBLE)), band_error(error, rtol)

    return tails


def quantile(
    curves: Curves, level: Level, rtol: Array, typical: PerBuffer, support: Support, atom: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The quantiles of a duration for every buffer, and the band's error, both of shape (buffers, *levels).

    `atom` holds the cdf and the tail at the shortest duration, and `typical` is a value past that.
    """
    flat = level.ravel()
    shortest, longest, cdf, sf, scale = (x[:, None] for x in jnp.broadcast_arrays(*support, *atom, typical))
    inside = flat.lies_past(cdf, sf) & (flat.above > 0)
    in_range = scale < np.inf
    x, error = quantiles.continuous(tails_of(curves, flat, rtol), flat, scale, inside & in_range, search_rtol(rtol))
    x = jnp.minimum(poison(x, in_range | ~inside), longest)
    x = jnp.where(inside, x, jnp.where(flat.above == 0, longest, shortest))
    shape = (len(x), *level.value.shape)
    return poison(x, ~jnp.isnan(flat.value + cdf)).reshape(shape), error.reshape(shape)
