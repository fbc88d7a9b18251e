"""The measures of a schedule, from the distributions at its times and the time that each slot spends in each state.

A reading takes the arguments of the same measure's kernel for a queue. A ratio divides two totals of that time: with
the length n, c servers and a patience of rate θ, packets give up at the rate θ (n − c)⁺. A slot's wait is that of a
steady queue which spends its time as the slot does, since packets behind one make no difference to it.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from ...numerics.checks import poison
from ...numerics.frozen import replace
from ...numerics.idioms import clip_rounding
from ..durations import Duration
from ..families.admission import Admission
from ..families.family import Event, FiniteQueue, Span
from ..families.pool import Pool
from ..reduction.visits import Visits, by_free
from ..time_domain import CDF, of_kind
from .course import Course, Slots
from .slot import Slot, States, chains, ending, total

# Times this close to the end of a slot, relatively, are taken to lie at it.
ON_BORDER = 1e-12
# A cdf this close to 1 need not follow the tail any further.
_GONE = 1e-10


class Reading(NamedTuple):
    value: Any
    slots: Slot  # stacked
    has_settled: Bool[Array, ""] | bool = True
    error: Float[Array, ""] | float = 0.0


class Answer(NamedTuple):
    """With a first axis for the one buffer. The driver marks its fields with NaN, so they are real."""

    value: Any
    refused: Float[Array, "1"]  # the mean number of packets, over all the slots
    has_settled: Float[Array, "1"]


def kernel(
    queue: FiniteQueue, slots: Slots, arguments: tuple, read: Callable[..., Reading], event: Event | None, static: tuple
) -> tuple[Answer, Array]:
    """For the driver: `read(course, distribution at time 0, *arguments, *static)`."""
    course = Course.of(queue, slots)
    p, has_settled, error = course.first()
    found = read(replace(course, queue=replace(queue, event=event)), p, *arguments, *static)
    refused = _by_slot(course, found.slots, lambda queue, slot: turned_away(queue, slot.time)).sum()
    value = jax.tree.map(lambda x: poison(x, ~jnp.isnan(course.slots.durations[0])), found.value)
    answer = Answer(value, lax.stop_gradient(refused), 1.0 * (has_settled & found.has_settled))
    error = jnp.maximum(jnp.maximum(error, found.error), found.slots.error.max())
    return jax.tree.map(lambda x: x[None], (answer, error))


def loss_ratios(course: Course, p: States) -> Reading:
    return of_each_slot(course, p, lambda queue, slot: loss_ratio(queue, slot.time))


def abandonment_ratios(course: Course, p: States) -> Reading:
    return of_each_slot(course, p, lambda queue, slot: abandonment_ratio(queue, slot.time))


def loss_ratio(queue: FiniteQueue, time: States) -> Float[Array, ""]:
    lost = queue.admissions(queue.D, queue.buffers.sizes[0]).of_own(Admission.lost, jnp.arange(len(time)))
    return _a_packet(queue, time, lost)


def abandonment_ratio(queue: FiniteQueue, time: States) -> Float[Array, ""]:
    theta = 0.0 if queue.model.patience is None else queue.model.patience.rate
    return _a_packet(queue, time, theta * jnp.maximum(np.arange(len(time)) - queue.model.servers, 0)[:, None])


def turned_away(queue: FiniteQueue, time: States) -> Float[Array, ""]:
    """The mean number of packets that find no room."""
    lost = Admission.at_tail(queue.D, queue.buffers.sizes[0], queue.buffers.top).lost(jnp.arange(len(time)))
    return total(queue, time, lost).max()


def waits(course: Course, p: States, arguments: tuple, _: Any, span: Span, read: Callable, static: tuple) -> Reading:
    """`read(the slot's Duration, *arguments, *static)` for each slot."""
    return of_each_slot(course, p, lambda queue, slot: read(wait(queue, slot, span), *arguments, *static)[0])


def wait(queue: FiniteQueue, slot: Slot, span: Span) -> Duration:
    family = chains(queue)
    if isinstance(family, Pool):
        return family.line(slot.time[:, 0]).wait(span == "sojourn")
    assert slot.begun is not None
    visits = Visits(slot.time[0], by_free(slot.begun, family.size).swapaxes(0, 1), jnp.zeros(1))
    sojourn = family.services().counts().sojourn
    return family.wait_from(visits, sojourn, False).normalized(sojourn, span)


def lengths(course: Course, p: States, t: Float[Array, "*t"], argument: Any, rtol: Array, read: Callable) -> Reading:
    """`read(the masses at the times t, argument)`."""
    slots = course.through(p)
    then, _, _, error = _at_times(course, p, slots, _in_period(course, t.ravel())[1], None)
    return Reading(read(then.sum(2).reshape(*t.shape, -1), argument), slots, error=error)


def until_event(course: Course, p: States, t: Float[Array, "*t"], kind: Array, rtol: Array) -> Reading:
    """The cdf, the tail or the density of the time to the event."""
    event = course.queue.event
    floor = course.slots.floor._replace(total=_GONE * (kind == CDF))
    course = replace(course, slots=replace(course.slots, floor=floor))
    is_full = (np.arange(len(p)) == course.queue.buffers.sizes[0]) & (event == "overflow")
    at_once, p = p.sum((1, 2)) @ is_full, p * ~is_full[:, None, None]
    periods, within = _in_period(course, t.ravel())
    earlier, has_settled, first_error = jnp.zeros(1), jnp.array(True), jnp.zeros(())
    if course.slots.periodic:
        p, earlier, has_settled, first_error = course.after(p, periods, event)
    slots = course.through(p, event)
    then, ended, density, error = _at_times(course, p, slots, within, event)
    cdf, sf = (clip_rounding(x, 0, 1) for x in (at_once + earlier + ended, then.sum((1, 2))))
    value = jnp.where(t.ravel() < 0, of_kind(kind, *jnp.array([0, 1, 0])), of_kind(kind, cdf, sf, density))
    return Reading(value.reshape(t.shape), slots, has_settled, jnp.maximum(error, first_error))


def of_each_slot(course: Course, p: States, read: Callable[[FiniteQueue, Slot], Any]) -> Reading:
    slots = course.through(p)
    return Reading(_by_slot(course, slots, read), slots)


def _a_packet(queue: FiniteQueue, time: States, rates: Array) -> Float[Array, ""]:
    return (total(queue, time, rates) / total(queue, time, queue.offered()[None]))[0]


def _by_slot(course: Course, slots: Slot, read: Callable[[FiniteQueue, Slot], Any]) -> Any:
    return lax.map(lambda one: read(course.slot(one[0]), one[1]), (jnp.arange(len(slots.time)), slots))


def _in_period(course: Course, t: Float[Array, " times"]) -> tuple[Array, Array]:
    """The whole periods before each time, and the rest. The end of a period belongs to it."""
    period = course.slots.durations.sum()
    whole = jnp.maximum(jnp.ceil(lax.stop_gradient(jnp.nan_to_num(t / period))) - 1, 0) * course.slots.periodic
    return whole, clip_rounding(t - whole * period, 0, period)


def _at_times(course: Course, p: States, slots: Slot, t: Array, event: Event | None) -> tuple[Array, ...]:
    """At each time of one pass: the distribution, the event's chance so far and its density; and the band's error.

    p has one row, or one for each time.
    """
    durations = course.slots.durations
    ends = jnp.cumsum(durations)
    starts = jnp.concatenate([p[None], slots.end[:-1]])
    ended = jnp.cumsum(jnp.pad(slots.ended[:-1], ((1, 0), (0, 0))), 0)

    @jax.checkpoint
    def at(time_and_row: tuple[Array, Array]) -> tuple[Array, ...]:
        time, row = time_and_row
        index = jnp.minimum((ends * (1 + ON_BORDER) < time).sum(), len(ends) - 1)
        elapsed = time - jnp.append(0, ends)[index]
        has_begun = elapsed > 0
        start = starts[index, :, row]
        found = course.advance(index, start[:, None], jnp.where(has_begun, elapsed, durations[0]), event)
        then = poison(jnp.where(has_begun, found.end[:, 0], start), ~jnp.isnan(time))
        so_far = poison(ended[index, row] + has_begun * found.ended[0], ~jnp.isnan(time))
        return then, so_far, ending(course.slot(index, event), then[:, None])[0], found.error

    *found, error = lax.map(at, (t, jnp.arange(len(t)) % p.shape[1]))
    return *found, error.max(initial=0)
