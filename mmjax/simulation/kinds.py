"""`simulate`, and how the runs of bytes, of priorities and of a schedule differ from those of a `Queue`."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from itertools import count, islice
from typing import Any, NoReturn, TypedDict, Unpack, overload

import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from ..models.byte_queue import ByteQueue
from ..models.priority_queue import PriorityQueue
from ..models.queue import Queue
from ..models.schedule import Schedule
from ..models.service.laws import is_phase_type
from . import observe
from .estimates import JUST_AFTER, Estimate, Observations, SimulatedDistribution
from .events import Events, Station
from .paths import Paths
from .runs import Simulation, warn_of_drift

Seed = PRNGKeyArray | int


class ByteSimulation(Simulation):
    """The runs of a `ByteQueue`, which count every byte.

    It has `loss_ratio`, `byte_loss_ratio`, `time_to_loss`, `waiting_time`, `sojourn_time`, and `queue_length` in
    packets.
    """

    _lacks = ("time_to_overflow", "workload", "overflow_period")
    _instead = ", which may be full for one packet and not for a smaller one. Use time_to_loss or waiting_time."

    def byte_loss_ratio(self, *, of: str | None = None) -> Estimate:
        """Bytes lost over bytes offered, in the long run."""
        return self._steady(observe.byte_fates, "packet", of).pmf(1)

    def _places(self, buffer: int) -> float:
        return buffer / float(self._queue.sizes.mean())


class PrioritySimulation(Simulation):
    _lacks = ByteSimulation._lacks
    _instead = ", which may be full for one class and not for another. Use time_to_loss or sojourn_time."


class ScheduleSimulation(Simulation):
    """The runs go through the slots in step. What is a steady-state value for a queue has one entry a slot."""

    _lacks = ("workload", "overflow_period")
    _instead = ". Use queue_length, loss_ratio or waiting_time."

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        queues, self._durations = self._model.queues, np.asarray(self._model.durations)
        self._period = float(self._durations.sum())
        self._packets = self._durations * [float(queue.arrivals.rate()) for queue in queues]
        self._rate = self._packets.sum() / self._period
        if is_phase_type(self._queue.service) and self._queue.service.phases > 1:
            shapes = [np.append(queue.service.alpha, queue.service.T * queue.service.mean()) for queue in queues]
            if not np.allclose(shapes, shapes[0], rtol=1e-9, atol=0):
                raise ValueError(
                    "simulate cannot carry a service's phase into a law of another shape. Let the slots' phase-type "
                    "laws differ in their scale alone, as with_mean gives them."
                )

    def abandonment_ratio(self, *, of: str | None = None) -> Estimate:
        """The packets that give up in each slot, over those offered in it."""
        if of is not None and self._start:
            raise ValueError("start does not tell the classes of its packets, so with of it must be 0.")
        return self._steady(observe.abandonments_in_a_slot, "packet", of).pmf(1)

    def _nth(self, mark: str, field: str, of: str | None = None) -> SimulatedDistribution:  # type: ignore[override]
        return _Passage(lambda until: Simulation._nth(self, mark, field, 1, of, until))

    def _steady(self, watch: observe.Watcher, what: str, of: str | None = None) -> SimulatedDistribution:
        slots = len(self._durations)

        def by_slot(buffer: int) -> list[Observations]:
            periods = math.ceil(self._watched_time(buffer) / self._period) if self._model.periodic else 1
            self._effort.require_enough(periods * self._packets.sum())
            seen: list[list[Observations]] = [[] for _ in range(slots)]
            for index, paths in enumerate(islice(self._slots(buffer, of), periods * slots)):
                seen[index % slots] += [watch(events, -np.inf, np.inf) for events in paths.chunks()]
                if watch in (observe.waits, observe.sojourns):
                    seen[index % slots] += [watch(events, -np.inf, np.inf) for events in paths.drained()]
            return list(map(observe.join, seen))

        return self._distribution(by_slot, (slots,))

    def _is_overloaded(self) -> bool:
        queues = self._model.queues
        most_served = self._packets / [float(queue.load()) for queue in queues]
        return all(queue.patience is None for queue in queues) and self._packets.sum() >= most_served.sum()

    def _chunks(self, buffer: int, of: str | None) -> Iterator[Events]:
        return (events for paths in self._slots(buffer, of) for events in paths.chunks())

    def _paths(self, buffer: int, of: str | None, until: float) -> Iterator[Events]:
        if not self._model.periodic and until > self._period * JUST_AFTER:
            raise ValueError(f"The time {until:g} is past the schedule's end, {self._period:g}. Add a slot.")
        return super()._paths(buffer, of, until)

    def _slots(self, buffer: int, of: str | None) -> Iterator[Paths]:
        """The runs at the beginning of one slot after another, from time 0 on. The caller takes them through it."""
        stations = [Station.of(queue, buffer, of) for queue in self._model.queues]
        paths = Paths(stations[0], max(one.servers for one in stations), self._start, self._phase, self._effort)
        edges = np.append(0, np.cumsum(self._durations))

        def of_period(period: int) -> Iterator[Paths]:
            for slot, station in enumerate(stations):
                paths.enter(station, *(period * edges[-1] + edges[slot : slot + 2]))
                yield paths

        if self._model.periodic:
            half = math.ceil(self._watched_time(buffer) / 4 / self._period)
            self._effort.require_enough(2 * half * self._packets.sum())
            lengths = []
            for period in range(2 * half):
                deque((events for _ in of_period(period) for events in paths.chunks()), maxlen=0)
                lengths.append(paths.lengths())
            warn_of_drift(lengths[-1] - lengths[half - 1], "the warm-up", 4 * half * self._period)
        for period in count():
            yield from of_period(period)


class _Passage(SimulatedDistribution):
    """A time on a schedule, which may end before that comes. The runs go as far as each call asks."""

    def __init__(self, until: Callable[[float], SimulatedDistribution]) -> None:
        self._until = until

    def __repr__(self) -> str:
        return "SimulatedDistribution(with cdf and sf)"

    def cdf(self, x: ArrayLike) -> Estimate:
        return self._until(float(np.fmax(x, 0).max())).cdf(x)

    def sf(self, x: ArrayLike) -> Estimate:
        return self._until(float(np.fmax(x, 0).max())).sf(x)

    def _each(self, *_: Any) -> NoReturn:  # type: ignore[override]
        raise ValueError("A simulated time to overflow or to loss on a schedule has only cdf and sf.")


class _Options(TypedDict, total=False):
    runs: int
    start: int
    phase: ArrayLike | None
    duration: float | None
    max_events: int


@overload
def simulate(queue: ByteQueue, key: Seed, **options: Unpack[_Options]) -> ByteSimulation: ...
@overload
def simulate(queue: Queue | PriorityQueue | Schedule, key: Seed, **options: Unpack[_Options]) -> Simulation: ...
def simulate(
    queue: Queue | ByteQueue | PriorityQueue | Schedule,
    key: Seed,
    *,
    runs: int = 1000,
    start: int = 0,
    phase: ArrayLike | None = None,
    duration: float | None = None,
    max_events: int = 200_000_000,
) -> Simulation:
    """Simulate `runs` independent copies of a queue, event by event.

    The result's methods are named after the measures that they estimate. Each gives a value and a standard error.

    Args:
        queue: Any arrival model, service law and buffer (or buffers, or no limit), with any of `Queue`'s options.
            Or a `PriorityQueue`; or a `Schedule`, whose steady-state values come by slot; or a `ByteQueue`, which
            gives a `ByteSimulation`.
        key: A JAX random key, or a seed. The same key gives the same paths.
        runs: Independent runs. Standard errors fall as `1 / sqrt(runs)`.
        start: The queue length at time 0; as many services as can begin then.
        phase: The phase at time 0, as an index or probabilities; by default the stationary distribution.
        duration: For steady-state values each run warms up for half this time and is then watched for this time.
            By default it is the mean time in which 1,000 packets arrive, or 20 a buffer place if that is more.
            With no buffer limit the servers count as its places. A periodic schedule takes whole periods.
        max_events: Give up, with an error, after this many events of all runs together.

    >>> queue = mj.Queue(mj.Poisson(1.0), mj.Exponential(1.0), buffer=3)
    >>> value, standard_error = mj.simulate(queue, key=0).time_to_overflow().mean()
    >>> bool(abs(value - 6.0) < 4 * standard_error)
    True
    """
    kinds = {ByteQueue: ByteSimulation, PriorityQueue: PrioritySimulation, Schedule: ScheduleSimulation}
    if not isinstance(queue, (Queue, *kinds)):
        raise TypeError(f"queue must be a Queue(arrivals, service, buffer), not {type(queue).__name__}.")
    if isinstance(queue, ByteQueue | PriorityQueue) and start != 0:
        raise ValueError(f"start must be 0 for a {type(queue).__name__}, since it does not say which packets wait.")
    if isinstance(queue, Schedule) and queue.periodic and (start != 0 or phase is not None):
        raise ValueError("A periodic schedule begins in the state that repeats, so leave out start and phase.")
    return kinds.get(type(queue), Simulation)(queue, key, runs, start, phase, duration, max_events)
