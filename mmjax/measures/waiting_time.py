"""The wait of an accepted packet, and its whole stay."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..distributions import arguments
from ..distributions.byte_wait import ByteWait
from ..distributions.finite import DurationDistribution, conditions
from ..distributions.solved import UnlimitedWait
from ..models.arrivals.classes import class_index
from ..models.byte_queue import ByteQueue
from ..models.priority_queue import PriorityQueue
from ..models.queue import EVERY_OPTION, Queue, is_pool
from ..models.schedule import Schedule
from ..numerics.checks import Numbers
from ..solvers import durations
from ..solvers.buffer_axis import geometric
from ..solvers.byte_buffer.packets import has_one_size, packet_queue
from ..solvers.driver import Method
from ..solvers.families import family_of, steady_wait
from ..solvers.families.family import Span
from ..solvers.families.one_server import OneServer
from ..solvers.families.priorities import RankedQueue
from ..solvers.finite import long_run
from ..solvers.infinite import pool_solutions
from ..solvers.infinite.impatience import ImpatientSojourn, ImpatientWait
from ..solvers.infinite.waits import wait_of


def waiting_time(
    queue: Queue | ByteQueue | Schedule,
    *,
    band: int | None = None,
    of: str | None = None,
    start: ArrayLike = 0,
    phase: Numbers | None = None,
) -> WaitingTime | UnlimitedWait | ByteWait:
    """The distribution of the wait of a packet that reaches a server, in steady state.

    A packet also waits for those ahead of it in its own batch. The buffer may be unlimited, or real. With `of`, only
    the packets of that class count. A class that is never admitted has the wait 0. Only the mean is known for a
    `ByteQueue` with several sizes.

    For a `Schedule` it is one distribution a slot, on an axis before the method's own: that of the packets which arrive
    in the slot, as if its servers stayed. Only a schedule depends on `start` and `phase`, as in `time_to_overflow`.

    >>> print(mj.waiting_time(mj.Queue(mj.Poisson(1.0), mj.Exponential(1.0), buffer=3)).mean().round(9))
    1.0
    """
    return _time_in(queue, "wait", band, of, start, phase)


def sojourn_time(
    queue: Queue | ByteQueue | PriorityQueue | Schedule,
    *,
    band: int | None = None,
    of: str | None = None,
    start: ArrayLike = 0,
    phase: Numbers | None = None,
) -> SojournTime | UnlimitedWait | ByteWait:
    """The distribution of the wait plus the service of a packet that is served, in steady state.

    The arguments are as in `waiting_time`. For a `PriorityQueue` only the mean is known.

    >>> stay = mj.sojourn_time(mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0)))
    >>> print(stay.mean().round(9), stay.quantile(0.99).round(6))  # exponential, at the rate 2 − 1
    1.0 4.60517
    """
    model = RankedQueue(queue) if isinstance(queue, PriorityQueue) else queue
    return _time_in(model, "sojourn", band, of, start, phase)


def _time_in(queue: Any, span: Span, band: int | None, of: str | None, start: ArrayLike, phase: Numbers | None) -> Any:
    is_wait = span == "wait"
    if isinstance(queue, ByteQueue):
        if not has_one_size(queue):
            arguments.require_no_class(of)
            return ByteWait(queue, not is_wait)
        queue = packet_queue(queue)
    kind, name = (WaitingTime, "waiting_time") if is_wait else (SojournTime, "sojourn_time")
    is_unlimited = arguments.is_unlimited(arguments.first_slot(queue), None, name, EVERY_OPTION)
    if isinstance(queue, Schedule):
        return kind(*conditions(queue, start, phase, band, of=of), steady_wait, span)
    if not is_unlimited:
        return kind(*conditions(queue, band=band, of=of), steady_wait, span)
    own, band = class_index(queue.arrivals, of), arguments.checked_band(band)
    if queue.patience is not None:
        return UnlimitedWait((ImpatientWait if is_wait else ImpatientSojourn).of(queue, own))
    queue = arguments.stable_queue(queue)
    solution = pool_solutions.wait_of(queue, span, own) if is_pool(queue) else wait_of(queue, band, span, own)
    return UnlimitedWait(solution)


class _TimeInQueue(DurationDistribution):
    def mean(self) -> Float[Array, "*buffers"]:
        """The mean time."""
        # Little's law would need a steady state, and each class's own length.
        if isinstance(self.queue, Schedule) or (self._own is not None and family_of(self.queue) is OneServer):
            return super().mean()
        method = Method(long_run.mean_time, geometric, EVERY_OPTION, in_float32=True)
        return self._solve(method, static=(self._setting,))

    def _method(self, method: Method, read: Callable[..., Array]) -> Method:
        return method._replace(options=EVERY_OPTION, between=None if read is durations.laplace else geometric)


class WaitingTime(_TimeInQueue):
    """The distribution of an accepted packet's wait in a finite queue. See `waiting_time`."""


class SojournTime(_TimeInQueue):
    """The distribution of an accepted packet's wait plus its service in a finite queue. See `sojourn_time`."""
