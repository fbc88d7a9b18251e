"""Effective bandwidths, and what follows from them: admission control, and the decay rate of a link's backlog."""

from __future__ import annotations

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ..distributions import arguments
from ..distributions.arguments import MAX_POINTS
from ..models import base
from ..models.service.laws import ServiceLaw
from ..numerics import checks
from ..numerics.checks import Numbers, answered
from ..numerics.idioms import inherit_nan
from ..solvers.fluid import bandwidth
from ..solvers.fluid.bandwidth import Sources


def effective_bandwidth(
    source: Sources,
    buffer: Numbers,
    overflow_probability: Numbers,
    *,
    counts: Numbers | None = None,
    size: ServiceLaw | None = None,
) -> Float[Array, "..."]:
    """The capacity at which a large `buffer` is exceeded with about the chance `overflow_probability`.

    With θ = −log(overflow_probability) / buffer it is the largest eigenvalue of diag(rates) + Q / θ for a fluid
    source, and of Σ D_k e^{kθ} / θ for packets. It lies between the mean rate and the peak rate.

    Args:
        source: an `MMRP`, an arrival model, or a sequence of independent ones, whose bandwidths add up.
        buffer: in the fluid's units, or in packets. The result has its axes, then those of the probability.
        counts: how many there are of each source; one by default.
        size: the law of a packet's size. The buffer and the result are then in its units, and not in packets.

    >>> voice = mj.MMRP([[-0.4, 0.4], [1.0, -1.0]], [0.0, 1.0])
    >>> print(mj.effective_bandwidth(voice, buffer=10.0, overflow_probability=1e-6).round(6))
    0.531444
    """
    mix = bandwidth.mix_of(source, counts, size)
    room = checks.real_array("buffer", buffer)
    chance = checks.real_array("overflow_probability", overflow_probability)
    if room.size * chance.size > MAX_POINTS:
        raise ValueError(f"buffer and overflow_probability make over {MAX_POINTS:,} pairs. Evaluate them in parts.")
    room = checks.positive("buffer", room)
    is_a_chance = (chance > 0) & (chance < 1)
    chance = checks.guard(chance, is_a_chance, "overflow_probability must lie strictly between 0 and 1.")
    result = bandwidth.bandwidths(mix, room, chance)
    failure = (
        "No finite capacity meets this target: E[exp(θ size)] is infinite or past float64 at θ = "
        "−log(overflow_probability) / buffer, as it always is for a heavy-tailed size. Give a larger buffer, or "
        "for thousands of equal sources use counts in place of replicate."
    )
    return answered(result, failure, lambda: bandwidth.check_each(mix))


def admissible(
    source: Sources,
    capacity: ArrayLike,
    buffer: Numbers,
    overflow_probability: Numbers,
    *,
    counts: Numbers | None = None,
    size: ServiceLaw | None = None,
) -> Bool[Array, "..."]:
    """Whether the effective bandwidths of a mix of sources fit in `capacity`. Under a trace a bad input gives False.

    >>> voice = mj.MMRP([[-0.4, 0.4], [1.0, -1.0]], [0.0, 1.0])
    >>> print(mj.admissible(voice, 10.0, 10.0, 1e-6, counts=18), mj.admissible(voice, 10.0, 10.0, 1e-6, counts=19))
    True False
    """
    link = base.positive_scalar("capacity", capacity)
    return effective_bandwidth(source, buffer, overflow_probability, counts=counts, size=size) <= link


def max_sources(
    source: Sources,
    capacity: ArrayLike,
    buffer: Numbers,
    overflow_probability: Numbers,
    *,
    background: Sources = (),
    counts: Numbers | None = None,
    size: ServiceLaw | None = None,
) -> Float[Array, "..."]:
    """How many copies of `source` fit in `capacity` beside `counts` of each of the `background` sources.

    It is a whole number held as a float, so that it can be NaN under a trace; 0 if the background does not fit.

    >>> voice = mj.MMRP([[-0.4, 0.4], [1.0, -1.0]], [0.0, 1.0])
    >>> print(mj.max_sources(voice, capacity=10.0, buffer=10.0, overflow_probability=1e-6))
    18.0
    """
    spare = base.positive_scalar("capacity", capacity)
    others = bandwidth.listed("background", background)
    if others:
        spare = spare - effective_bandwidth(others, buffer, overflow_probability, counts=counts, size=size)
    elif counts is not None:
        raise ValueError("counts tells how many there are of each background source, but background is empty.")
    return _copies(spare / effective_bandwidth(source, buffer, overflow_probability, size=size))


@jax.jit
def _copies(ratio: Array) -> Array:
    # Sources that fill the link exactly fit, whatever the rounding.
    return checks.poison(inherit_nan(jnp.floor(jnp.maximum(ratio, 0) * (1 + 1e-14)), ratio), ~jnp.isnan(ratio))


def decay_rate(
    source: Sources, capacity: ArrayLike, *, counts: Numbers | None = None, size: ServiceLaw | None = None
) -> Float[Array, ""]:
    """The rate θ in P(backlog > x) ≈ C e^{−θx} when independent sources share a link with no buffer limit.

    It is where their effective bandwidths add up to `capacity`: infinite if the peak rates fit, and 0 for packets of
    a heavy-tailed `size`. The arguments are those of `effective_bandwidth`.

    >>> print(mj.decay_rate(mj.MMRP([[-0.4, 0.4], [1.0, -1.0]], [0.0, 1.0]), capacity=500.0, counts=1000).round(6))
    1.2
    """
    mix = bandwidth.mix_of(source, counts, size)
    rate, load = bandwidth.decay_rate(mix, base.positive_scalar("capacity", capacity))
    answered(load, "The rates of these sources are out of float64's range.", lambda: bandwidth.check_each(mix))
    rate = arguments.stable(rate, load, "Raise the capacity, or drop sources.")
    failure = "The decay rate is out of float64's range. For many equal sources use counts, not replicate."
    return answered(rate, failure)
