"""`Simulation`: every finite-buffer measure, read off sample paths."""

import warnings
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from numpy.typing import ArrayLike

from ..models.arrivals.process import ArrivalProcess
from ..models.base import checked
from ..models.priority_queue import PriorityQueue
from ..models.queue import Queue, require_supported, whole_buffer
from ..numerics.checks import is_traced, whole_number
from . import observe
from .estimates import JUST_AFTER, Estimate, Observations, SimulatedDistribution
from .events import Events, Station
from .paths import Effort, Paths, random_of

MAX_RUNS = 1_000_000
NO_LIMIT = 2**62
_INSTANTS = 2**32 - 1  # folded into the key for the instants of a time average; the chunks count up from 0


class Simulation:
    """The runs that `simulate` describes. Each method follows them for as long as its measure needs.

    With `of`, a measure is of that class's own packets.
    """

    _lacks: ClassVar[tuple[str, ...]] = ()  # the measures that the model does not have
    _instead: ClassVar[str] = ""

    def __init__(
        self, queue: Any, key: Any, runs: int, start: int, phase: Any, duration: float | None, max_events: int
    ) -> None:
        if is_traced((queue, key, start, phase, duration)):
            raise TypeError("simulate runs until its paths are long enough, so call it outside jit, vmap and grad.")
        self._model = checked(queue)
        self._queue: Any = getattr(self._model, "queues", [self._model])[0]  # that of a schedule's first slot
        buffer: Any
        if isinstance(queue, PriorityQueue):
            arrivals, buffer = self._queue.traffic, sum(queue.buffers.values())
        else:
            arrivals = self._queue.arrivals
            buffer = whole_buffer(self._queue, "simulate") if isinstance(self._queue, Queue) else self._queue.buffer
        self._runs = whole_number("runs", runs, 2, MAX_RUNS)
        self._effort = Effort(self._runs, _random_key(key), whole_number("max_events", max_events, 1, NO_LIMIT))
        self._buffers = np.asarray(NO_LIMIT if buffer is None else buffer)
        self._start = whole_number("start", start, 0, NO_LIMIT)
        if self._start > self._buffers.min():
            raise ValueError(f"start is {start}, but the buffer holds {self._buffers.min()}; start at or below that.")
        self._phase = _phase_probabilities(arrivals, phase)
        if (speeds := getattr(self._queue, "speeds", None)) is not None:
            self._phase = np.kron(self._phase, speeds.stationary())
        self._rate = float(arrivals.rate())
        if duration is not None and not 0 < duration < np.inf:
            raise ValueError(f"duration must be a positive time, not {duration}.")
        self._duration = duration

    def __repr__(self) -> str:
        buffer = None if self._buffers.min() == NO_LIMIT else self._buffers.tolist()
        return f"{type(self).__name__}(runs={self._runs}, start={self._start}, buffer={buffer})"

    def time_to_overflow(self) -> SimulatedDistribution:
        """The time until the queue first holds `buffer` packets."""
        self._require("time_to_overflow", needs_a_limit=True)
        return self._nth("full", "begin")

    def time_to_loss(self, *, of: str | None = None) -> SimulatedDistribution:
        """The time until the first packet is refused."""
        self._require("time_to_loss", needs_a_limit=True)
        return self._nth("lost", "end", of=of)

    def overflow_period(self, index: int | None = None) -> SimulatedDistribution:
        """The length of the index-th full spell, from 1; `None` is a typical spell in steady state."""
        return self._periods("period", index)

    def consecutive_losses(self, index: int | None = None) -> SimulatedDistribution:
        """The packets lost in that spell, with those of the batch that began it."""
        return self._periods("period_losses", index)

    def queue_length(self, t: ArrayLike | None = None, *, of: str | None = None) -> SimulatedDistribution:
        """The packets in the queue just after time `t`; `None` is the time average in steady state."""
        if of is not None and t is not None and self._start:
            raise ValueError("start does not tell the classes of its packets, so with t and of it must be 0.")
        return self._level(t, observe.length, of)

    def workload(self, t: ArrayLike | None = None) -> SimulatedDistribution:
        """The wait of a packet that would arrive at `t`, or at a random time; 0 when the buffer is full."""
        self._require("workload")
        require_supported(self._queue, "The simulated workload", ("drop", "batches", "limits"))
        return self._level(t, observe.workload, None)

    def waiting_time(self, *, of: str | None = None) -> SimulatedDistribution:
        """The wait before service of a packet that reaches a server, in steady state."""
        if getattr(self._queue, "preemptive", False):
            raise ValueError(
                "waiting_time does not support preemption, which makes packets wait again; use sojourn_time."
            )
        return self._steady(observe.waits, "accepted packet", of)

    def sojourn_time(self, *, of: str | None = None) -> SimulatedDistribution:
        """The wait plus the service of a packet that is served, in steady state."""
        return self._steady(observe.sojourns, "served packet", of)

    def loss_ratio(self, t: ArrayLike | None = None, *, of: str | None = None) -> Estimate:
        """Packets lost over packets offered, in (0, t] or in the long run."""
        if t is None:
            return self._steady(observe.fates, "packet", of).pmf(1)
        times = checked_times(t)

        def until_each(buffer: int) -> list[Observations]:
            chunks = self._paths(buffer, of, times.max())
            seen = [[observe.fates(events, 0.0, t) for t in times.flat] for events in chunks]
            return [observe.join(list(parts), "packet", "raise runs or t") for parts in zip(*seen, strict=True)]

        return self._distribution(until_each, times.shape).pmf(1)

    def abandonment_ratio(self, *, of: str | None = None) -> Estimate:
        """Packets that leave unserved over packets offered, in the long run."""
        return self._steady(observe.abandonments, "packet", of).pmf(1)

    def _periods(self, field: str, index: int | None) -> SimulatedDistribution:
        self._require("overflow_period", needs_a_limit=True)
        if index is None:
            return self._steady(observe.at_events(lambda events: events.ends_period, field), "overflow")
        return self._nth("ends_period", field, whole_number("index", index, 1, NO_LIMIT))

    def _nth(
        self, mark: str, field: str, n: int = 1, of: str | None = None, until: float = np.inf
    ) -> SimulatedDistribution:
        return self._distribution(
            lambda buffer: [observe.nth(self._paths(buffer, of, until), mark, field, n, self._runs)]
        )

    def _level(self, t: ArrayLike | None, read: observe.Reader, of: str | None) -> SimulatedDistribution:
        if t is None:
            random = random_of(jax.random.fold_in(self._effort.key, _INSTANTS))
            return self._steady(observe.time_average(read, random), "time", of)
        times = checked_times(t)
        return self._distribution(
            lambda buffer: observe.at_times(self._paths(buffer, of, times.max()), times.ravel(), read), times.shape
        )

    def _steady(self, watch: observe.Watcher, what: str, of: str | None = None) -> SimulatedDistribution:
        def watched(buffer: int) -> list[Observations]:
            duration = self._watched_time(buffer)
            chunks = self._paths(buffer, of, 1.5 * duration)
            seen, change = observe.window(chunks, watch, duration / 2, duration, self._runs)
            warn_of_drift(change, "the watched time", duration)
            return [observe.join(seen, what, "raise runs or duration, or use the exact measure")]

        return self._distribution(watched)

    def _watched_time(self, buffer: int) -> float:
        if buffer == NO_LIMIT and self._is_overloaded():
            raise ValueError("queue has no buffer limit and a load of 1 or more, so no steady state; give a buffer.")
        return self._duration or max(1000, 20 * self._places(buffer)) / self._rate

    def _is_overloaded(self) -> bool:
        return self._queue.patience is None and float(self._queue.load()) >= 1

    def _places(self, buffer: int) -> float:
        """About how many packets the queue holds at most."""
        return self._queue.servers if buffer == NO_LIMIT else buffer

    def _paths(self, buffer: int, of: str | None, until: float) -> Iterator[Events]:
        """Chunks of events, until every run is past `until` or the caller stops."""
        self._effort.require_enough(until * self._rate if until < np.inf else 0)
        for events in self._chunks(buffer, of):
            yield events
            if events.end[:, -1].min() > until * JUST_AFTER:
                return

    def _chunks(self, buffer: int, of: str | None) -> Iterator[Events]:
        station = Station.of(self._queue, buffer, of)
        return Paths(station, station.servers, self._start, self._phase, self._effort).chunks()

    def _distribution(
        self, cells: Callable[[int], list[Observations]], shape: tuple[int, ...] = ()
    ) -> SimulatedDistribution:
        seen = [cell for buffer in self._buffers.ravel().tolist() for cell in cells(buffer)]
        return SimulatedDistribution(seen, self._buffers.shape + shape, self._runs)

    def _require(self, measure: str, needs_a_limit: bool = False) -> None:
        if measure in self._lacks:
            raise ValueError(f"The simulated {measure} does not support a {type(self._model).__name__}{self._instead}")
        if needs_a_limit and self._buffers.min() == NO_LIMIT:
            raise ValueError(f"queue has buffer=None and never overflows; {measure} needs a finite buffer.")


def warn_of_drift(change: np.ndarray, span: str, duration: float) -> None:
    """`change` is how much each run's queue grew from the first half of `span` to the second."""
    if abs(change.mean()) > 4.5 * (error := np.std(change, ddof=1) / np.sqrt(len(change))) > 0:
        warnings.warn(
            f"The mean queue length still moves by {abs(change.mean()) / error:.0f} standard errors between the halves "
            f"of {span}, so the runs have not reached steady state; raise duration above {duration:.3g}.",
            stacklevel=6,
        )


def _random_key(key: Any) -> PRNGKeyArray:
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if isinstance(key, jax.Array) and key.shape == () and jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    if isinstance(key, jax.Array) and key.shape == (2,) and key.dtype == np.uint32:
        return jax.random.wrap_key_data(key)
    raise TypeError(f"key must be one jax.random.key(seed), or the seed itself, not {key!r}.")


def _phase_probabilities(arrivals: ArrivalProcess, phase: Any) -> np.ndarray:
    m = arrivals.phases
    if phase is None:
        return np.asarray(arrivals.stationary())
    if np.ndim(phase) == 0:
        return (np.arange(m) == whole_number("phase", phase, 0, m - 1)).astype(float)
    probabilities = np.asarray(phase, float)
    if probabilities.shape != (m,) or not (probabilities.min() >= 0 and abs(probabilities.sum() - 1) < 1e-3):
        raise ValueError(f"phase must be an index below {m}, or {m} probabilities that sum to 1, not {phase}.")
    return probabilities


def checked_times(t: ArrayLike) -> np.ndarray:
    times = np.asarray(t, float)
    if times.size == 0 or not (np.isfinite(times) & (times >= 0)).all():
        raise ValueError(f"t must be one or more finite times from 0 on, not {t!r}; leave it out for the steady state.")
    return times
