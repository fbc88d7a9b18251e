"""The time τ until a finite queue first fills its buffer (Chydzinski 2007a), or first refuses a packet.

It is the life of the embedded chain that is absorbed at that event. With a discount s, that chain's two rewards are

    time = ∫ e^{-st} P(τ > t) dt   and   event = E[e^{-sτ}],

so the tail and the cdf each have a transform in which nothing cancels. At s = 0 the first is E[τ], and the
second the chance that τ is finite: drop curves, limits or whole batches can keep a buffer from ever filling.
"""

from __future__ import annotations

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...models.arrivals.gaps import packet_rate
from ...models.queue import has_curves
from ...models.service import laws
from ...numerics.checks import poison
from ...numerics.counting import Discount
from ...numerics.idioms import either, no_slope_at_zero
from ...numerics.inversion.driver import invert
from ...numerics.inversion.problem import NEGLIGIBLE, Evaluation, Problem, Ripple
from ...numerics.iteration import in_chunks
from ...numerics.quantiles import Level
from ...numerics.scaled import Scaled
from .. import time_domain
from ..band import representable
from ..families import embed
from ..families.family import FiniteQueue, PerBuffer
from ..reduction.boundary import ENDLESS
from ..time_domain import CDF, PDF, SF, Request, Support
from . import moments


class Life(NamedTuple):
    """The discounted rewards until the event, for each buffer."""

    time: Scaled
    event: Scaled
    converges: Bool[Array, " buffers"]  # at a real, negative discount
    error: PerBuffer  # of the band


def life(queue: FiniteQueue, s: Discount = None) -> Life:
    assert queue.event is not None
    family = embed(queue, s)
    chain = family.chain(queue.event)
    # Left of the axis both rewards can be huge, and the chance to exit, event + s time, would cancel. So there that
    # chance is gathered in the event's place, and the event follows from their total of 1.
    found = family.reduced(chain if s is None else chain.gathering_exit(s.real < 0))
    time, event = found.named(chain).values()
    if s is not None:
        from_time = time.times(-s).plus(Scaled(jnp.ones(1), jnp.zeros(1)))
        event = either(s.real < 0, from_time, event)
    return Life(time, event, found.converges, found.error)


def mean(queue: FiniteQueue) -> tuple[Array, Array]:
    found = life(queue)
    return found.time.value(), found.error


def log_mean(queue: FiniteQueue) -> tuple[Array, Array]:
    time, _, _, error = life(queue)
    load = packet_rate(queue.D) * laws.mean(queue.service)
    return representable(time.log() * jnp.where(time.exponent > ENDLESS, np.inf, 1), load, queue.band), error


def higher_moments(queue: FiniteQueue, order: int) -> tuple[tuple[Array, Array, Array], Array]:
    """The moment of this order, the variance and the standard deviation."""
    unit = lax.stop_gradient(laws.mean(queue.service))
    (series, exponent), error = moments.until_event(queue, order, unit)
    last = Scaled(series[:, -1] * math.factorial(order) * unit ** (order - 1), exponent[:, -1])
    variance = Scaled(2 * unit * series[:, 1], exponent[:, 1]).in_units_of(2 * exponent[:, 0]) - series[:, 0] ** 2
    variance = jnp.where(exponent[:, 0] > ENDLESS, series[:, 0], variance)  # any positive number is infinite there
    deviation = Scaled(jnp.sqrt(variance), exponent[:, 0])
    return (last.value(), Scaled(variance, 2 * exponent[:, 0]).value(), deviation.value()), error


def transform(queue: FiniteQueue, s: Array, of_tail: Array) -> tuple[Array, Array]:
    """The transform of the tail, or else of the density, at the points `s`."""
    queue = queue.with_initial_phase()

    def at(point: Array) -> tuple[Array, Array]:
        found = life(queue, point)
        converges = (point.real >= 0) | (point.imag == 0) & found.converges
        return poison(either(of_tail, found.time, found.event).value(), converges), found.error

    return time_domain.buffers_first(in_chunks(jax.vmap(at), s.ravel(), 256), s.shape)


def curve(queue: FiniteQueue, t: Array, kind: Array, rtol: Array) -> tuple[Array, Array]:
    return time_domain.curve(functools.partial(_curves, queue.with_initial_phase()), t, kind, rtol)


def quantile(queue: FiniteQueue, level: Level, rtol: Array) -> tuple[Array, Array]:
    queue = queue.with_initial_phase()
    typical = mean(lax.stop_gradient(queue))[0]
    no_atom = poison(0.0, ~jnp.isnan(typical)), jnp.ones(())
    support = Support(jnp.zeros(()), jnp.array(np.inf))
    return time_domain.quantile(functools.partial(_curves, queue), level, rtol, typical, support, no_atom)


def _transforms(parameters: tuple[FiniteQueue, Array], s: Array) -> Evaluation:
    queue, kinds = parameters
    found = life(queue, s)
    value = either(kinds == SF, found.time, found.event).times(jnp.where(kinds == CDF, 1 / s, 1))
    return Evaluation(value, found.converges & ((kinds != CDF) | (s.real > 0)), found.error)


def _ripple(parameters: tuple[FiniteQueue, Array], t: Array) -> Ripple:
    """The event comes with an arrival, so only the density can jump."""
    queue, kinds = parameters
    return time_domain.service_ripple(queue.service, t)._replace(continuous=(kinds != PDF).all())


def _curves(queue: FiniteQueue, request: Request) -> tuple[Array, Array]:
    kinds = request.kinds
    t = request.x[:, None, None]
    inside, times = time_domain.invertible(request.x)
    ever = _chance_of_ever(queue)
    possible = (t > 0) & ~_is_too_early(queue, t)
    wanted = request.wanted & inside[:, None, None] & possible & (ever > 0)
    wanted = jnp.broadcast_to(wanted, (len(t), len(kinds), len(queue.buffers)))
    atol = jnp.where(kinds == PDF, request.floor / lax.stop_gradient(times)[:, None, None], NEGLIGIBLE)
    problem = Problem(_transforms, _ripple, delayed=True)
    values, error = invert(problem, (queue, kinds), times, wanted, rtol=request.rtol, atol=atol)

    # At t = 0 the cdf is 0, and its slope is the rate of batches that bring the event at once.
    density = embed(queue).event_rates() @ queue.initial_phase() * (t == 0)
    cdf = jnp.where(t == 0, t, 0) * density + possible * ever
    outside = time_domain.of_kind(kinds, cdf, 1 - cdf, density)
    return poison(jnp.where(wanted, time_domain.at_most_one(values, kinds), outside), ~jnp.isnan(t)), error


def _is_too_early(queue: FiniteQueue, t: Float[Array, "times 1 1"]) -> Bool[Array, "#times 1 #buffers"]:
    """Whether so few packets arrive by the time t that the chance of a full buffer is negligible.

    An inversion would find the same, but only with a band as wide as the buffer. This is Chernoff's bound for the
    largest batches at the highest rate.
    """
    needed = embed(queue).fewest_batches()
    usual = lax.stop_gradient(queue.D[1:].sum((0, 2)).max() * t)
    return (usual < needed) & (needed - usual + needed * jnp.log(usual / needed) < np.log(NEGLIGIBLE))


def _chance_of_ever(queue: FiniteQueue) -> Float[Array, " #buffers"]:
    """P(τ < ∞). Where it is 0 the curves are constant, and have no derivative."""
    if queue.event == "loss" or not (has_curves(queue.model) or queue.model.batches == "whole"):
        return jnp.ones(1)
    time, event, _, _ = life(queue)
    chance = jnp.where(time.exponent > ENDLESS, lax.stop_gradient(event.value()), 1)
    return chance + no_slope_at_zero(chance * time.mantissa)
