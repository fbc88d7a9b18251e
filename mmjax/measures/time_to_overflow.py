"""The time until the buffer first fills."""

from __future__ import annotations

from jax.typing import ArrayLike

from ..distributions import arguments
from ..distributions.finite import FirstPassage, conditions
from ..models.queue import EVERY_OPTION, Queue
from ..models.schedule import Schedule
from ..numerics.checks import Numbers


def time_to_overflow(
    queue: Queue | Schedule, start: ArrayLike = 0, phase: Numbers | None = None, *, band: int | None = None
) -> TimeToOverflow:
    """The distribution of the time until the queue first holds `buffer` packets.

    If `drop`, `limits` or whole batches keep the buffer from ever filling, the mean is infinite and the cdf is 0.

    Args:
        queue: a queue with a finite buffer, or with several, which one pass answers together. For a `Schedule` the
            result has `cdf`, `sf` and `pdf`, at times within it, or at any if it is periodic.
        start: the queue length at time 0, below the buffer size; it may be traced. A service begins then, if any.
        phase: the arrival phase at time 0, as an index or a probability vector; by default the stationary one.
        band: how many batches in one service to allow for. It is chosen for you; see `default_band`.

    >>> queue = mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0), buffer=[1, 2, 3])
    >>> print(mj.time_to_overflow(queue).mean().round(9))
    [ 1.  4. 11.]
    """
    arguments.require_finite(arguments.first_slot(queue), "time_to_overflow", EVERY_OPTION)
    return TimeToOverflow(*conditions(queue, start, phase, band, may_start_full=False))


class TimeToOverflow(FirstPassage):
    """The distribution of the time τ until the queue first holds `buffer` packets. See `time_to_overflow`.

    `cdf(t)` is the chance of an overflow within the time t, and `quantile(p)` the time within which one comes with
    the probability p. Moments go up to the 12th.
    """
