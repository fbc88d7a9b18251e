"""Checks of the arguments that the measures and their distributions share."""

from __future__ import annotations

from collections.abc import Collection

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..models import base
from ..models.buffers import Packets
from ..models.queue import Option, Queue, is_pool, require_supported
from ..models.schedule import Schedule
from ..numerics import checks
from ..numerics.checks import Numbers, Tree
from ..solvers.families.servers import require_few_states

# Results with no buffer limit lose a factor 1 / (1 − load) of their accuracy to the rounding of the load itself.
MAX_LOAD = 1 - 1e-10
MAX_POINTS = 10**6
MIN_RTOL = 1e-10
# Past this a looser tolerance saves nothing, and the error estimates would no longer be safe.
_LOOSEST = 1e-2


def first_slot(model: Queue | Schedule) -> Queue:
    """For the measures that take a schedule, the queue whose checks stand for those of all."""
    return model.queues[0] if isinstance(model, Schedule) else model


def within(model: Queue | Schedule, t: Array) -> Array:
    """The times, given that a schedule lasts until them."""
    if not isinstance(model, Schedule):
        return t
    end = np.finfo(float).max if model.periodic else checks.real_array("durations", model.durations).sum() * (1 + 1e-12)
    return checks.guard(t, t <= end, "t must be finite, and no later than the schedule's end unless that is periodic.")


def require_queue(queue: Queue, measure: str, supported: Collection[Option] = ()) -> None:
    """Refuse what is no queue, and a queue with any option but those that the `measure` supports."""
    if not isinstance(queue, Queue):
        raise TypeError(f"queue must be a Queue(arrivals, service, buffer), but got {type(queue).__name__}.")
    require_supported(queue, measure, supported)
    if is_pool(queue):
        require_few_states(queue)


def require_finite(queue: Queue, measure: str, supported: Collection[Option] = ()) -> None:
    require_queue(queue, measure, supported)
    if queue.buffer is None:
        raise ValueError(f"{measure} needs a finite buffer, but queue has buffer=None. Build it with buffer=<packets>.")


def require_long_run(queue: object, t: Numbers | None) -> None:
    if t is not None:
        raise ValueError(f"t must be None for a {type(queue).__name__}, which is known in the long run only.")


def require_no_class(of: object) -> None:
    if of is not None:
        raise ValueError("of= does not support a FluidQueue, or a ByteQueue with several sizes. Leave it out.")


def is_unlimited(queue: Queue, t: Numbers | None, measure: str, supported: Collection[Option] = ()) -> bool:
    """Whether the queue has no buffer limit, which only a steady-state measure allows."""
    require_queue(queue, measure, supported)
    if t is not None:
        require_finite(queue, f"{measure} at a time t", supported)
    return queue.buffer is None


def stable(value: Tree, load: Float[Array, ""], remedy: str) -> Tree:
    """`value`, given that a queue with no buffer limit has a steady state at this load."""

    def message() -> str:
        return (
            f"The load is {float(load):.12g}. With buffer=None it must be below 1, by 1e-10 at least, or the queue "
            f"grows without end and has no steady state. {remedy}"
        )

    return checks.guard(value, load < MAX_LOAD, message)


def stable_queue(queue: Queue) -> Queue:
    """A queue with no buffer limit, given that it has a steady state."""
    return stable(queue, queue.load(), "Lower the arrival rate or the service time, or give a finite buffer.")


def checked_start(start: ArrayLike, queue: Queue, *, may_be_full: bool) -> Packets:
    """The queue length at time 0. Where it or the buffer is traced, the solver marks one that does not fit."""
    if isinstance(start, Array) and checks.is_traced(start):
        if start.ndim or start.dtype.kind not in "iu":
            raise checks.StaticValueError(
                f"A traced start must be one integer, but it is {jax.typeof(start).str_short()}."
            )
        return Packets(None, start)
    length = checks.whole_number("start", start, 0)
    if length and queue.buffer is not None and not checks.is_traced(queue.buffer):
        smallest = int(np.min(np.asarray(queue.buffer)))
        if length > smallest or (length == smallest and not may_be_full):
            bound = "at most" if may_be_full else "below"
            raise ValueError(f"start must be {bound} the buffer size, {smallest}, but got {length}.")
    return Packets(length)


def checked_phase(phase: Numbers | None, queue: Queue) -> Float[Array, " m"] | None:
    """An index or a probability vector as a probability vector; None stands for the stationary one."""
    return None if phase is None else phase_vector(phase, queue.arrivals.phases)


@checks.also_in_float32
def phase_vector(phase: Numbers, size: int) -> Float[Array, " m"]:
    given = checks.real_array("phase", phase)
    if given.ndim == 0:
        if not checks.is_traced(given):
            checks.whole_number("phase", phase, 0, size - 1)
        marked = given == np.arange(size)
        return checks.guard(marked.astype(float), marked.any(), "phase must be the index of a phase.")
    base.require_length("phase", given, size, "phase")
    given = checks.guard(given, *base.not_negative("phase", given))
    return base.normalized(checks.guard(given, *base.sums_to_one("phase", given)))


def checked_band(band: int | None) -> int | None:
    return None if band is None else checks.whole_number("band", band, 1)


def checked_rtol(rtol: ArrayLike) -> Float[Array, ""]:
    """The relative error to work to."""
    given = checks.real_array("rtol", rtol, 0)
    message = f"rtol is a relative error, so it must be at least {MIN_RTOL:g} and below 1, but got {{:g}}."
    return checks.guard(given, (given >= MIN_RTOL) & (given < 1), lambda: message.format(given)).clip(max=_LOOSEST)
