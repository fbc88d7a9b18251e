"""From a queue's transforms back to time."""

from __future__ import annotations

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ..models.bounded_laws import Deterministic
from ..models.queue import Queue
from ..models.service import ServiceLaw
from ..numerics.inversion.adaptive import Ripple

# A band's error matters less after an inversion, which keeps seven digits where a mean keeps thirteen.
BAND_SLACK = 1e-3
# The absolute accuracy of a value that has fallen far below its earlier size, where no contour can keep its digits.
FLOOR = 1e-11
# Early overflows come from services with unusually many arrivals, so inversions start from a wider band.
HEADROOM = 2
NO_CONVERGENCE = (
    "The inversion cannot reach its accuracy at this argument. With Discrete service times that share no coarse "
    "step, this happens at and next to sums of them, where the result jumps: move the argument off such a sum, or "
    "round the times to a common step."
)
OPTIONS: dict[str, Any] = {"headroom": HEADROOM, "failure": NO_CONVERGENCE}


def service_ripple(service: ServiceLaw, t: Float[Array, ""]) -> Ripple:
    """The ripple that services in a row have left after a time `t`."""
    services = jnp.maximum(t / service._moment(1), 1)
    period, lattice = service._period(services)
    lasts = services * jnp.log(jnp.abs(service._laplace(2j * np.pi / period))) > np.log(1e-10)
    return Ripple(jnp.where(lasts, period, 0), jnp.asarray(lattice), jnp.asarray(isinstance(service, Deterministic)))


def ripple(parameters: tuple[Queue, Any], t: Float[Array, ""]) -> Ripple:
    """`service_ripple` for an inversion whose parameters begin with the queue."""
    return service_ripple(parameters[0].service, t)


def has_length(t: Float[Array, " times"]) -> tuple[Array, Float[Array, " times"]]:
    """Which times need an inversion, and the times with a harmless stand-in for the others."""
    inside = (t > 0) & (t < np.inf)
    return inside, jnp.where(inside, t, 1.0)


def at_most_one(probability: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Rounding clipped off, with the derivative left alone."""
    return probability - lax.stop_gradient(jnp.maximum(probability - 1, 0))
