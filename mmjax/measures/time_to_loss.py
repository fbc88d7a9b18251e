"""The time until the first packet is refused."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from ..distributions import arguments
from ..distributions.finite import FirstPassage, conditions
from ..models.byte_queue import ByteQueue
from ..models.queue import EVERY_OPTION, Queue
from ..models.schedule import Schedule
from ..numerics.checks import Numbers, known
from ..numerics.frozen import replace
from ..solvers.buffer_axis import geometric, linear
from ..solvers.byte_buffer.long_run import until_a_loss
from ..solvers.byte_buffer.packets import has_one_size, packet_queue
from ..solvers.driver import Method
from ..solvers.finite import overflow_time


def time_to_loss(
    queue: Queue | ByteQueue | Schedule,
    start: ArrayLike = 0,
    phase: Numbers | None = None,
    *,
    band: int | None = None,
    of: str | None = None,
) -> TimeToLoss:
    """The distribution of the time until the first packet is refused, by the buffer, by `drop` or by a limit.

    A packet that loses patience is not refused. The arguments are as in `time_to_overflow`, and `start` may be the
    buffer size. A `ByteQueue` starts empty. With `of` it is the first packet of that class, whatever the others lose.

    >>> queue = mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0), buffer=2)
    >>> print(mj.time_to_loss(queue).mean().round(9))
    11.0
    >>> early = mj.Queue(queue.arrivals, queue.service, buffer=2, drop=[0.0, 0.5])
    >>> print(mj.time_to_loss(early).mean().round(9))
    5.75
    """
    if not isinstance(queue, ByteQueue):
        arguments.require_finite(arguments.first_slot(queue), "time_to_loss", EVERY_OPTION)
    elif np.any(known(start, True)):
        raise ValueError("start must be 0 for a ByteQueue, since a number of bytes does not say which packets wait.")
    elif not has_one_size(queue):
        arguments.require_no_class(of)
    return TimeToLoss(*conditions(queue, start, phase, band, of=of))  # type: ignore[arg-type]


class TimeToLoss(FirstPassage):
    """The distribution of the time τ until the first packet is refused. See `time_to_loss`.

    `cdf(t)` is the chance of a loss within the time t. Moments go up to the 12th.
    """

    def _solve(self, method: Method, *args: object, static: tuple[Hashable, ...] = ()) -> Any:
        queue = self.queue
        if not isinstance(queue, ByteQueue) or has_one_size(queue):
            queue = packet_queue(queue) if isinstance(queue, ByteQueue) else queue
            method = method._replace(event="loss")
        else:
            queue = until_a_loss(queue)
            # The buffer in levels is real, and a transform may be complex.
            between = linear if method.kernel is overflow_time.transform else geometric
            method = method._replace(between=method.between or between)
        return FirstPassage._solve(replace(self, queue=queue), method, *args, static=static)
