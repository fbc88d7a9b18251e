"""One slot of a schedule: from the distribution at its start to that at its end, and the time spent in each state.

With a discount s, the reduction gives the transform T(s) of the distribution at a time, from any distribution p at the
start. The time spent up to then has the transform T(s) / s. Nothing steps through the packets.

Under phase-type service the state is all that the future depends on, so the inversion may restart (`stepping`). Under
any other law p is taken as a distribution in which a service has just begun, and T is inverted once. That cannot follow
a probability which falls below about 1e-11 of its earlier size. Such a one gets its steady value. Nor does it follow
every jump that the ends of services leave: those shift the length by one packet, as the next border does anyway.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from ...models.service import laws
from ...numerics.idioms import clip_rounding
from ...numerics.inversion.driver import invert
from ...numerics.inversion.problem import Evaluation, Problem, Ripple
from ...numerics.inversion.stepping import Floor, evolved
from ...numerics.scaled import Scaled
from .. import time_domain
from ..families.family import FiniteQueue
from ..families.one_server import OneServer
from ..families.pool import Pool

# Distributions on the states at each length, several side by side.
States = Float[Array, "top+1 rows states"]

_FOR_EVER = 1e150  # slots
# The jumps of a constant service are followed for this many, and any others only with this many samples.
_SERVICES = 10**4
_SAMPLES = 2**11
_JUMP = 0.02  # the most that may be left unresolved


class Slot(NamedTuple):
    """What a slot leaves, and what happened in it. If the queue waits for an event, it is of the paths without one."""

    end: States
    time: States
    begun: States | None  # the services that began at each length, if the law is not phase-type
    ended: Float[Array, " rows"]  # the chance that the event came
    error: Float[Array, ""]  # of the band


def chains(queue: FiniteQueue, s: Array | None = None) -> Pool | OneServer:
    """A pool's states hold the service's phase, even with one server."""
    return (Pool if laws.is_phase_type(queue.service) else OneServer)(queue, s, queue.D)


def advance(queue: FiniteQueue, p: States, t: Float[Array, ""], floor: Floor) -> Slot:
    """For a time t > 0."""
    if laws.is_phase_type(queue.service):
        (end, mean), begun, error = evolved(_resolvent, queue, p, t, floor), None, jnp.zeros(())
        end, time = clip_rounding(end, 0), t * clip_rounding(mean, 0)
    else:
        end, time, begun, error = _inverted(queue, p, t)
    ended = ending(queue, time)
    # Over many slots the rounding of the total would add up.
    before, after = p.sum((0, 2)), end.sum((0, 2)) + ended
    scale = lax.stop_gradient(before / jnp.where(after > 0, after, 1))
    return Slot(end * scale[:, None], time, begun, ended * scale, error)


def ending(queue: FiniteQueue, time: States) -> Float[Array, " rows"]:
    """The chance that the queue's event comes in this time."""
    if queue.event is None:
        return jnp.zeros(time.shape[1])
    admission = queue.admissions(queue.D, queue.buffers.sizes[0])
    return total(queue, time, admission.reward_rates(jnp.arange(len(time)), (queue.event,))[..., 0])


def total(queue: FiniteQueue, time: States, rates: Float[Array, "#top+1 #m"]) -> Float[Array, " rows"]:
    """What is gathered in this time at rates by the length and the arrival phase."""
    by_phase = time.reshape(*time.shape[:2], queue.arrivals.phases, -1).sum(3)
    return (by_phase * rates[:, None]).sum((0, 2))


def _resolvent(queue: FiniteQueue, s: Array) -> jax.tree_util.Partial:
    return Pool(queue, s, queue.D).resolvent()


def _inverted(queue: FiniteQueue, p: States, t: Array) -> tuple[States, States, States, Array]:
    atol = _JUMP * lax.stop_gradient(jnp.array([1, t, t / laws.mean(queue.service)]))
    wanted = jnp.ones((1, 3, *p.shape), bool)
    problem = Problem(_transforms, _ripple, most=_SAMPLES)
    ((end, time, begun),), error = invert(problem, (queue, p), t[None], wanted, atol=atol[:, None, None, None])
    if queue.event is None:
        s = 1 / (_FOR_EVER * lax.stop_gradient(t))
        steady = s * OneServer(queue, s, queue.D).from_distribution(p)[0]
        end = jnp.where((end == 0) & (time > 0), steady, end)
    return end, time, begun, time_domain.band_error(error).max()


def _ripple(parameters: tuple[FiniteQueue, States], t: Array) -> Ripple:
    service = parameters[0].service
    step = laws.mean(service) * (laws.is_constant(service) & (t < _SERVICES * laws.mean(service)))
    return Ripple(step, step, lone=laws.is_constant(service))


def _transforms(parameters: tuple[FiniteQueue, States], s: Array) -> Evaluation:
    queue, p = parameters
    time, visits, error = OneServer(queue, s, queue.D).from_distribution(p)
    begun = visits * (np.arange(len(p)) > 0)[:, None, None]
    return Evaluation(Scaled(jnp.stack([time, time / s, begun / s]), jnp.zeros(())), s.real > 0, error)
