"""The distribution of a busy period from its transform, for finite and unlimited buffers alike.

A busy period begins when a batch of k packets finds the queue empty, and ends when the queue is back at 0. With x the
mean time of an idle period in each phase, and G_s(k) the discounted passage down from k packets (Neuts 1989),

    E[e^{-sB}] = x Σ_{k ≥ 1} D_k G_s(k) 1.

A busy period is a sum of service times. If those are multiples of one step, so is it, and its curves are
read halfway between their jumps. Every result has a first axis of buffers, and comes with the band's error.
"""

from __future__ import annotations

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Inexact

from ..models.queue import Queue
from ..models.service import laws
from ..models.service.laws import ServiceLaw
from ..numerics import quantiles
from ..numerics.checks import poison
from ..numerics.idioms import inherit_nan
from ..numerics.inversion.driver import invert
from ..numerics.inversion.problem import NEGLIGIBLE, Evaluation, Problem
from ..numerics.inversion.series import ON_JUMP
from ..numerics.iteration import in_chunks
from ..numerics.quantiles import Level
from ..numerics.scaled import Scaled
from . import time_domain
from .families.family import FiniteQueue
from .finite import busy_period
from .infinite.busy_period import busy_moments, busy_transform
from .infinite.g_matrix import solve_g, steady_state
from .time_domain import CDF, PDF, SF, PerBuffer, Request, Support

AnyQueue = FiniteQueue | Queue  # the latter has no buffer limit
Idle = Float[Array, "buffers states"]


def moments(queue: AnyQueue, k: Array, order: int) -> tuple[tuple[PerBuffer, PerBuffer], PerBuffer]:
    """The mean and the moment k, from the moments up to `order`."""
    if isinstance(queue, FiniteQueue):
        found, _, error = busy_period.busy_moments(queue, order)
    elif order == 1:
        _, mean, error = _idle_times(queue)
        found = mean[:, None]
    else:
        G = solve_g(queue.arrivals.D, queue.service)
        found = busy_moments(steady_state(queue.arrivals.D, queue.service, G), G, order)[None]
        error = jnp.zeros(1)
    return (found[:, 0], found[:, k - 1]), error


def laplace(queue: AnyQueue, s: Array) -> tuple[Array, Array]:
    idle, _, idle_error = _idle_times(queue)

    def at(point: Array) -> tuple[Array, Array]:
        value, _, converges, error = _transform(queue, idle, point)
        value = value if jnp.iscomplexobj(point) else value.real
        return poison(value, converges & ((point.real >= 0) | (point.imag == 0))), error + idle_error

    return time_domain.buffers_first(in_chunks(jax.vmap(at), s.ravel(), 256), s.shape)


def curve(queue: AnyQueue, t: Array, kind: Array, rtol: Array) -> tuple[Array, Array]:
    idle, _, idle_error = _idle_times(queue)
    return time_domain.curve(functools.partial(_curves, queue, idle, idle_error), t, kind, rtol)


def quantile(queue: AnyQueue, level: Level, rtol: Array) -> tuple[Array, Array]:
    idle, mean, idle_error = _idle_times(queue)
    typical = lax.stop_gradient(mean)
    support = _support(queue)
    if not laws.is_atomic(queue.service):
        no_atom = inherit_nan(0.0, jnp.minimum(typical, 1)), jnp.ones(())
        curves = functools.partial(_curves, queue, idle, idle_error)
        return time_domain.quantile(curves, level, rtol, typical, support, no_atom)

    step = _step(queue.service)
    flat = lax.stop_gradient(level.ravel())
    curves = functools.partial(_curves, *lax.stop_gradient((queue, idle, idle_error)))
    staircase = time_domain.tails_of(curves, flat, rtol)

    def joined(t: Array, upper: Array, active: Array) -> tuple[Array, Array]:
        """The staircase averaged over the last step, which is continuous, so that the search need not bisect."""
        (before, after), error = staircase(jnp.stack([t - step, t]), upper, active)
        share = jnp.where(step > 0, t / step - jnp.floor(t / step * (1 + ON_JUMP)), 0)
        return before + share * (after - before), error.max(0)

    inside = flat.smaller > 0
    scale = typical[:, None]
    t, error = quantiles.continuous(joined, flat, scale, inside & (scale < np.inf), time_domain.search_rtol(rtol))
    t = poison(_on_atom(queue.service, lax.stop_gradient(t), step), scale < np.inf)
    ends = jnp.where(flat.above == 0, support.longest[:, None], support.shortest)
    t = poison(jnp.where(inside, t, ends), ~jnp.isnan(scale + flat.value))
    shape = (len(idle), *level.value.shape)
    return t.reshape(shape), error.reshape(shape)


def _idle_times(queue: AnyQueue) -> tuple[Idle, PerBuffer, PerBuffer]:
    """The mean time of an idle period in each state, the mean busy period, and the band's error."""
    if isinstance(queue, FiniteQueue):
        return busy_period.idle_times(queue)
    state = steady_state(queue.arrivals.D, queue.service)
    idle = state.g / (state.g @ state.D[1:].sum((0, 2)))
    return idle[None], (idle.sum() * state.load / (1 - state.load))[None], jnp.zeros(1)


def _transform(
    queue: AnyQueue, idle: Idle, s: Inexact[Array, ""]
) -> tuple[Inexact[Array, " buffers"], Scaled, Bool[Array, " buffers"], PerBuffer]:
    """E[e^{-sB}], the transform of P(B > t), whether they converge if s is real, and the band's error."""
    if isinstance(queue, FiniteQueue):
        return busy_period.transform(queue, idle, s)
    (value, deficit), converges = busy_transform(queue.arrivals.D, queue.service, idle[0], s + 0j)
    return value[None], Scaled(deficit[None] / s, jnp.zeros(1)), converges[None], jnp.zeros(1)


def _has_one_place(queue: AnyQueue) -> Bool[Array, " buffers"]:
    """Whether a busy period is one service."""
    return queue.buffers.sizes == 1 if isinstance(queue, FiniteQueue) else jnp.zeros(1, bool)


def _support(queue: AnyQueue) -> Support:
    longest = jnp.where(_has_one_place(queue), laws.longest(queue.service), np.inf)
    return Support(jnp.asarray(laws.shortest(queue.service)), longest)


def _step(service: ServiceLaw) -> Float[Array, ""]:
    """The step of which all service times are multiples, or 0."""
    return lax.stop_gradient(jnp.asarray(laws.period(service, jnp.ones(()))[1], float))


def _on_atom(service: ServiceLaw, t: Float[Array, "*shape"], step: Float[Array, ""]) -> Float[Array, "*shape"]:
    """The atom at which the step that holds `t` begins. It moves with the time scale of the service."""
    size = laws.edges(service).times.sum()
    return jnp.where(step > 0, (jnp.ceil(t / step - 1e-9) - 1).clip(0) * step, t) * size / lax.stop_gradient(size)


def _first_density(queue: AnyQueue, idle: Idle) -> PerBuffer:
    """The density at 0, where a busy period can only be one packet's."""
    D = queue.arrivals.D
    alone = idle.reshape(len(idle), D.shape[-1], -1).sum(2) @ D[1].sum(1)
    return laws.at_zero(queue.service)[1] * jnp.where(_has_one_place(queue), 1, alone)


def _transforms(parameters: tuple[AnyQueue, Idle, Array], s: Array) -> Evaluation:
    queue, idle, kinds = parameters
    value, tail, converges, error = _transform(queue, idle, s)
    # An atom is spread over the step that follows it.
    window = -jnp.expm1(-s * _step(queue.service)) / s if laws.is_atomic(queue.service) else 1
    mantissa = jnp.where(kinds == SF, tail.mantissa, value * jnp.where(kinds == CDF, 1 / s, window))
    exponent = jnp.where(kinds == SF, tail.exponent, 0)
    return Evaluation(Scaled(mantissa, exponent), converges & ((kinds != CDF) | (s.real > 0)), error)


def _curves(queue: AnyQueue, idle: Idle, idle_error: PerBuffer, request: Request) -> tuple[Array, Array]:
    service = queue.service
    kinds = request.kinds
    t = request.x[:, None, None]
    support = _support(queue)
    within = support.has_begun(t) & ~support.has_ended(t)
    outside = support.outside(t, kinds)
    sound = ~jnp.isnan(t + idle.sum() + laws.mean(service))
    if laws.is_atomic(service):
        step = _step(service)
        fixed = lax.stop_gradient(t)
        steps = jnp.floor(fixed / step * (1 + ON_JUMP))
        on_atom = support.has_begun(t) & (fixed <= jnp.minimum(steps * step, support.longest) * (1 + ON_JUMP))
        within = jnp.where(kinds == PDF, on_atom, within)
        sound = sound & ((kinds != PDF) | (step > 0))
        just_after_zero = 1e-30 * lax.stop_gradient(laws.mean(service))
        halfway = jnp.where(step > 0, (steps + 0.5) * step, jnp.maximum(fixed, just_after_zero))
        inside, times = time_domain.invertible(halfway.ravel())
        density_floor = request.floor
    else:
        outside = jnp.where((kinds == PDF) & (t == 0), _first_density(queue, idle), outside)
        inside, times = time_domain.invertible(request.x)
        density_floor = request.floor / lax.stop_gradient(times)[:, None, None]

    # No contour keeps the digits of a heavy tail.
    atol = jnp.where((kinds == SF) & laws.is_heavy_tailed(service), request.floor, NEGLIGIBLE)
    atol = jnp.where(kinds == PDF, density_floor, atol)
    wanted = jnp.broadcast_to(request.wanted & inside[:, None, None] & within, outside.shape)
    problem = Problem(_transforms, time_domain.ripple)
    values, error = invert(problem, (queue, idle, kinds), times, wanted, rtol=request.rtol, atol=atol)
    return poison(jnp.where(wanted, time_domain.at_most_one(values, kinds), outside), sound), error + idle_error
