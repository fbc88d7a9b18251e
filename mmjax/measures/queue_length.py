"""The number of packets in the queue."""

from __future__ import annotations

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..distributions import arguments, lattice
from ..distributions.finite import FiniteDistribution, conditions, inverting
from ..distributions.lattice import Lattice
from ..distributions.solved import UnlimitedQueueLength
from ..models.priority_queue import PriorityQueue
from ..models.queue import EVERY_OPTION, Queue, is_pool, whole_buffer
from ..models.schedule import Schedule
from ..numerics import checks, quantiles
from ..numerics.checks import Numbers
from ..numerics.idioms import variance
from ..numerics.inversion.problem import RTOL
from ..numerics.quantiles import Level
from ..solvers import time_domain
from ..solvers.buffer_axis import Interpolation, geometric
from ..solvers.driver import Method, solved
from ..solvers.families.priorities import RankedQueue
from ..solvers.finite import lengths, long_run
from ..solvers.infinite import pool_solutions
from ..solvers.infinite.impatience import ImpatientLength
from ..solvers.infinite.lengths import length_of
from ..solvers.schedules import readings
from ..solvers.solution import Solution


def queue_length(
    queue: Queue | PriorityQueue | Schedule,
    t: Numbers | None = None,
    start: ArrayLike = 0,
    phase: Numbers | None = None,
    *,
    band: int | None = None,
    of: str | None = None,
) -> QueueLength | UnlimitedQueueLength:
    """The distribution of the number of packets in the queue, those in service included.

    With `t` it is that at those times, just after any departure at exactly that time. With none it is the time
    average in steady state, for a finite or an unlimited buffer. `start`, `phase` and `band` are as in
    `time_to_overflow`, and `start` may be the buffer size. A `Schedule` needs `t`. For a `PriorityQueue` it is known in
    steady state, and `of` names a class whose own packets are counted.

    >>> print(mj.queue_length(mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0), buffer=2)).pmf().round(6))
    [0.571429 0.285714 0.142857]
    """
    if isinstance(queue, PriorityQueue):
        arguments.require_long_run(queue, t)
        most = sum(places for name, places in queue.buffers.items() if of in (None, name))
        return _PriorityLength(*conditions(RankedQueue(queue), of=of), None, most)
    if of is not None:
        raise ValueError("queue_length supports of= only for a PriorityQueue, in which each class has its own line.")
    if isinstance(queue, Schedule):
        if t is None:
            raise ValueError("A Schedule has no steady state, so queue_length needs the times t.")
        arguments.require_queue(queue.queues[0], "queue_length", EVERY_OPTION)
        return _ScheduledLength(*conditions(queue, start, phase, band), arguments.within(queue, checks.times("t", t)))
    if arguments.is_unlimited(queue, t, "queue_length", EVERY_OPTION):
        return UnlimitedQueueLength(_with_no_limit(queue, arguments.checked_band(band)))
    return QueueLength(*conditions(queue, start, phase, band), None if t is None else checks.times("t", t))


def _with_no_limit(queue: Queue, band: int | None) -> Solution:
    if queue.patience is not None:
        return ImpatientLength.of(queue)
    queue = arguments.stable_queue(queue)
    return pool_solutions.length_of(queue) if is_pool(queue) else length_of(queue, band)


class QueueLength(FiniteDistribution, Lattice):
    """The distribution of the number of packets X in a finite queue. See `queue_length`. Moments go up to the 32nd."""

    t: Float[Array, "*t"] | None
    _max_order: ClassVar[int] = 32

    def mean(self) -> Float[Array, "*buffers_t"]:
        """E[X]."""
        if self.t is None:
            method = Method(long_run.mean_length, geometric, EVERY_OPTION, in_float32=True)
            return solved(method, self.queue, band=self.band)
        return self._read(lattice.moment, (1.0, 0.0), between=geometric)

    def var(self) -> Float[Array, "*buffers_t"]:
        """The variance, taken about a nearby length so that it does not cancel."""
        if self.t is None:
            return self._read(lattice.variance, None)
        centre = 1.0 * self.start  # a float, so that one program serves the mean too
        return variance(self.mean() - centre, self._read(lattice.moment, (2.0, centre)))

    def pmf(self, n: Numbers | None = None, *, rtol: ArrayLike = RTOL) -> Float[Array, "*buffers_t_n"]:
        """P(X = n); by default for every n from 0 to the largest buffer."""
        if n is None:
            n = np.arange(np.max(self._longest("pmf() with no n")) + 1.0)
        return super().pmf(n, rtol=rtol)

    def _moment(self, k: int) -> Array:
        return self._read(lattice.moment, (float(k), 0.0))

    def _curve(self, x: Array, kind: int, rtol: Array) -> Array:
        return time_domain.at_most_one(self._read(lattice.curve, (x, kind), rtol))

    def _quantile(self, level: Level, rtol: Array) -> Array:
        sizes = self._longest()
        largest = np.max(np.asarray(checks.known(sizes, arguments.first_slot(self.queue).max_buffer)))
        # A quantile jumps by a whole packet, so a looser tolerance could not be kept.
        masses = self.pmf(np.arange(largest + 1.0), rtol=rtol.clip(max=RTOL))
        sizes = jnp.asarray(sizes).reshape(np.shape(sizes) + (1,) * np.ndim(0 if self.t is None else self.t))
        return quantiles.discrete(masses, level, sizes)

    def _longest(self, must_be_whole_for: str | None = None) -> Any:
        return self.queue.buffer if must_be_whole_for is None else whole_buffer(self.queue, must_be_whole_for)

    def _read(
        self, reading: lengths.Reading, argument: object, rtol: ArrayLike = RTOL, between: Interpolation | None = None
    ) -> Array:
        if self.t is None:
            method = Method(lengths.in_the_long_run, between, EVERY_OPTION, by_levels=True)
            return solved(method, self.queue, argument, static=(reading,), band=self.band, own=self._own)
        method = Method(lengths.at_times, between, EVERY_OPTION, by_levels=True, of_schedule=readings.lengths)
        return self._solve(inverting(method), self.t, argument, rtol, static=(reading,))


class _PriorityLength(QueueLength):
    _most: int
    _static = (*QueueLength._static, "_most")

    def mean(self) -> Float[Array, ""]:
        return self._moment(1)

    def _longest(self, must_be_whole_for: str | None = None) -> int:
        return self._most


class _ScheduledLength(QueueLength):
    def _longest(self, must_be_whole_for: str | None = None) -> Any:
        if self.queue.buffer is None:
            raise ValueError("With buffer=None the length has no largest value, so pmf needs n, such as range(100).")
        return super()._longest(must_be_whole_for)

    def _quantile(self, level: Level, rtol: Array) -> Array:
        if self.queue.buffer is not None:
            return super()._quantile(level, rtol)
        return self._read(_unbounded_quantiles, level)


def _unbounded_quantiles(masses: lattice.Masses, level: Level) -> Array:
    return quantiles.discrete(masses, level, jnp.asarray(np.inf))
