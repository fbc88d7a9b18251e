"""Turn logs of events into observations of each measure."""

from collections.abc import Callable, Iterable
from operator import attrgetter

import numpy as np

from .estimates import JUST_AFTER, Observations
from .events import Events

# (events, run, event, time since the interval began) -> the level then
Reader = Callable[[Events, np.ndarray, np.ndarray, np.ndarray], np.ndarray]
# (events, begin, end) -> what is seen between these times
Watcher = Callable[[Events, float, float], Observations]


def join(parts: list[Observations], what: str = "", remedy: str = "") -> Observations:
    """Given a `remedy`, it refuses what is too little to estimate anything."""
    run, value, weight = (np.concatenate(field) for field in zip(*parts, strict=True))
    seen = Observations(run, value.astype(float), weight)
    if remedy and seen.are_too_few():
        raise ValueError(f"Fewer than two runs saw any {what}, so nothing can be estimated; {remedy}.")
    return seen


def _unweighted(run: np.ndarray, value: np.ndarray) -> Observations:
    return Observations(run, value, np.ones(len(run)))


def nth(chunks: Iterable[Events], mark: str, field: str, n: int, runs: int) -> Observations:
    """Each run's `field` at its n-th event with that `mark`; infinite if the events end before that."""
    passed = np.zeros((runs, 1), int)
    parts = []
    for events in chunks:
        marked = getattr(events, mark)
        counts = passed + np.cumsum(marked, axis=1)
        run, event = np.nonzero(marked & (counts == n))
        parts.append(_unweighted(run, getattr(events, field)[run, event]))
        passed = counts[:, -1:]
        if passed.min() >= n:
            break
    unseen = np.flatnonzero(passed < n)
    return join([*parts, _unweighted(unseen, np.full(len(unseen), np.inf))])


def at_times(chunks: Iterable[Events], times: np.ndarray, read: Reader) -> list[Observations]:
    parts: list[list[Observations]] = [[] for _ in times]
    for events in chunks:
        begin = events.begin
        end = events.end
        for i in np.flatnonzero((times * JUST_AFTER >= begin[:, 0].min()) & (times <= end[:, -1].max())):
            run, event = np.nonzero((begin <= times[i] * JUST_AFTER) & (times[i] * JUST_AFTER < end))
            elapsed = np.maximum(times[i] - begin[run, event], 0)
            parts[i].append(_unweighted(run, read(events, run, event, elapsed)))
    return [join(part) for part in parts]


def length(events: Events, run: np.ndarray, event: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    return events.length[run, event]


def workload(events: Events, run: np.ndarray, event: np.ndarray, elapsed: np.ndarray) -> np.ndarray:
    would_wait = (events.length[run, event] > 0) & ~events.full[run, event]
    return np.where(would_wait, events.workload[run, event] - elapsed, 0.0)


def window(
    chunks: Iterable[Events], watch: Watcher, warm_up: float, duration: float, runs: int
) -> tuple[list[Observations], np.ndarray]:
    """What is seen after the warm-up, and how much more each run held in the second half of that than in the first."""
    parts = []
    middle = warm_up + duration / 2
    end = warm_up + duration
    change = np.zeros(runs)
    for events in chunks:
        if events.end[:, -1].max() > warm_up:
            parts.append(watch(events, warm_up, end))
            late = _overlap(events, middle, end)
            early = _overlap(events, warm_up, middle)
            change += np.sum(events.length * (late - early), axis=1)
    return parts, change


def _overlap(events: Events, begin: float, end: float) -> np.ndarray:
    return np.clip(events.end, begin, end) - np.clip(events.begin, begin, end)


def time_average(read: Reader, random: np.random.Generator) -> Watcher:
    """Look at one random instant of every interval, and weigh it by the interval's length."""

    def watch(events: Events, begin: float, end: float) -> Observations:
        overlap = _overlap(events, begin, end)
        run, event = np.nonzero(overlap > 0)
        weight = overlap[run, event]
        elapsed = np.maximum(begin - events.begin[run, event], 0) + random.random(len(run)) * weight
        return Observations(run, read(events, run, event, elapsed), weight)

    return watch


def at_events(marks: Callable[[Events], np.ndarray], field: str, weight: str | None = None) -> Watcher:
    """Look at a field of the marked events, which another field may weigh."""

    def watch(events: Events, begin: float, end: float) -> Observations:
        run, event = np.nonzero(marks(events) & (events.end > begin) & (events.end <= end))
        seen = _unweighted(run, getattr(events, field)[run, event])
        return seen if weight is None else seen._replace(weight=getattr(events, weight)[run, event])

    return watch


fates = at_events(lambda events: events.offered, "lost")
byte_fates = at_events(lambda events: events.offered, "lost", weight="work")  # a link's work is in proportion to bytes
waits = at_events(lambda events: ~np.isnan(events.wait), "wait")
sojourns = at_events(lambda events: ~np.isnan(events.sojourn), "sojourn")
abandonments = at_events(lambda events: events.lost | events.abandons | ~np.isnan(events.wait), "abandons")


def abandonments_in_a_slot(events: Events, begin: float, end: float) -> Observations:
    """A packet may give up in a later slot than its own. Each that does turns one offered from a 0 into a 1."""
    offered, gave_up = (at_events(attrgetter(mark), "abandons")(events, begin, end) for mark in ("offered", "abandons"))
    return join([offered, gave_up, Observations(gave_up.run, 0 * gave_up.value, -gave_up.weight)])
