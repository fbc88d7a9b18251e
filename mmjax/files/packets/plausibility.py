"""Signs that a trace is not what happened: times that do not fit their durations, merged frames, jumps of the clock."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .record import DAY, LARGEST_FRAME, FilePackets

Seconds = Float[np.ndarray, " requests"]

_FEWEST_REQUESTS = 10
_MOST_REQUESTS = 200_000  # the first so many are judged
_TELLING_SHARE = 0.05
_MOST_AT_ONCE = 1000  # requests in progress, above which a unit that was guessed is in doubt

_LONGEST_ORDINARY = 1600  # bytes, with tags and a capture's pseudo-header
_LONGEST_JUMBO = 9800
_MTU = 1500
_TCP_HEADERS = (40, 52, 60, 72)  # with IPv4's or IPv6's, and without or with timestamps
_LINK_HEADERS = (0, 14, 16, 18, 20, 22)

_HOUR = 3600
_YEAR = 365.25 * DAY


def plausibility_notes(packets: FilePackets, stamps: str | None) -> list[str]:
    """Warn of durations in another unit, of a clock too coarse for them, and of times that mark their ends."""
    if packets.durations is None or len(packets) < _FEWEST_REQUESTS:
        return []
    times = packets.elapsed()[:_MOST_REQUESTS]
    durations = np.nan_to_num(packets.durations[:_MOST_REQUESTS])
    gaps = np.diff(np.sort(times))
    typical = np.median(durations)
    if packets.guessed_seconds and typical > min(3 * gaps.sum(), _MOST_AT_ONCE * gaps.mean()):
        return [
            f"the durations were taken as seconds, but then a typical request lasts {typical:.3g} s, and one comes "
            f"every {gaps.mean():.3g} s. Set duration_unit='ms', 'us' or 'ns', or 's' if that is so."
        ]
    notes = []
    tick = np.gcd.reduce(np.rint(1e9 * gaps[gaps < 1e6]).astype(np.int64)) / 1e9
    if tick > durations.mean() > 0 and np.count_nonzero(gaps == 0) > max(_TELLING_SHARE * len(gaps), 2):
        notes.append(
            f"the times are rounded to {tick:.3g} s, and a request lasts {durations.mean():.3g} s on average. Requests "
            "that came one after another seem to come at once, which takes more workers; log more digits."
        )
    if stamps is None and packets.kind == "timestamps" and _look_like_ends(times, durations, tick, packets.may_be_ends):
        notes.append(
            "the times seem to mark the ends of the requests, but were taken as arrivals, which hides the bursts. Set "
            "stamps='end' if they do, or stamps='start' if not."
        )
    return notes


def _look_like_ends(times: Seconds, durations: Seconds, tick: float, suggested: bool) -> bool:
    late_ends = np.diff(times + durations) < -tick
    if late_ends.sum() < np.count_nonzero(np.diff(times) < 0) / 2:  # starts, in rows written as the requests ended
        return False
    if suggested:  # it matters only if requests overlap
        return bool(np.mean(durations[:-1] > np.maximum(np.diff(times), tick)) > _TELLING_SHARE)
    if late_ends.mean() < _TELLING_SHARE:  # waits in one line would pass for bursts
        return False

    def spread(moments: Seconds) -> float:
        return float(np.log(np.diff(np.sort(moments)) + max(tick, 1e-9)).mean())

    # A shift by the durations blurs the bursts of arrivals, whichever way it goes. Only from ends does it find them.
    gain = min(spread(times), spread(times + durations)) - spread(times - durations)
    return bool(gain > 0.25 + 4 / np.sqrt(len(times)))


def move_to_starts(packets: FilePackets) -> None:
    """Take each request's duration from its time, to the nanosecond."""
    if packets.durations is None:
        raise ValueError("stamps='end' needs the durations, and none were found; set duration_column=.")
    if packets.kind == "gaps":
        raise ValueError("stamps='end' needs timestamps, but the file holds gaps.")
    if unknown := np.count_nonzero(np.isnan(packets.durations)):
        packets.notes.append(f"no duration is known for {unknown:,} of the requests, so their ends count as arrivals.")
    packets.epoch = packets.clock() or 0.0
    packets.times = np.rint(1e9 * packets.elapsed()) - np.rint(1e9 * np.nan_to_num(packets.durations))
    packets.fraction = None
    packets.unit = "ns"


def offload_notes(sizes: Int[np.ndarray, " packets"], frames: bool) -> list[str]:
    """Warn of segmentation offload. `frames` says that the sizes are those of frames, and not of requests or files.

    It shows in frames longer than a jumbo frame, or in most long frames being headers and several full segments.
    """
    long = sizes[sizes > _LONGEST_ORDINARY]
    if not len(long):
        return []
    whole_segments = np.zeros(len(long), bool)
    for headers in _TCP_HEADERS:
        whole_segments |= np.isin((long - headers) % (_MTU - headers), _LINK_HEADERS)
    by_segments = whole_segments.mean() > 0.5 and (frames or (len(long) >= 5 and long.max() <= LARGEST_FRAME))
    if not by_segments:
        long = long[long > _LONGEST_JUMBO]
        if not frames or not len(long):
            return []
    return [
        f"{len(long):,} frames of up to {long.max():,} bytes, with {long.sum() / sizes.sum():.0%} of all bytes, are "
        "longer than the wire carries: segmentation offload was on, so the host saw several packets as one. A buffer "
        "counted in packets comes out too small, and one in bytes sees each such frame as a burst with no gaps. "
        "Capture on the link, or after: ethtool -K DEVICE tso off gso off gro off lro off."
    ]


@dataclass(frozen=True)
class ClockJump:
    """A place where a trace's clock was set, or where recordings of different times were joined.

    Attributes:
        packet: The number of the packet before the jump, counted from 1 in the order of the file.
        at: That packet's time, in seconds from the trace's first packet.
        length: Seconds that the clock jumps; negative if it was set back.

    >>> print(mj.ClockJump(packet=12, at=4.7, length=-3600.0))
    the clock jumps back by 1 h after packet 12
    """

    packet: int
    at: float
    length: float

    def __str__(self) -> str:
        way = "forward" if self.length > 0 else "back"
        return f"the clock jumps {way} by {_in_words(abs(self.length))} after packet {self.packet:,}"


class _JumpRule(NamedTuple):
    """A trace's longest gaps are jumps if there are few of them, and each is long and dwarfs all the other gaps."""

    most_jumps: int
    least_seconds: float
    least_times_the_rest: float
    least_other_gaps: int


# Pauses recur, as an hourly job's or a night's do. So the shorter a gap is, the rarer it must be.
_RULES = (
    _JumpRule(most_jumps=1, least_seconds=_HOUR, least_times_the_rest=20, least_other_gaps=8),
    _JumpRule(most_jumps=3, least_seconds=2 * DAY, least_times_the_rest=20, least_other_gaps=8),
    _JumpRule(most_jumps=20, least_seconds=60 * DAY, least_times_the_rest=3, least_other_gaps=8),
    _JumpRule(most_jumps=20, least_seconds=_YEAR, least_times_the_rest=100, least_other_gaps=1),
)
_LEAST_STEP_BACK = 2.0  # seconds; buffers and coarse clocks reorder packets by less
_MOST_STEPS_BACK = 3
_WITNESSES = 4  # packets on each side that must agree with a step back


def jumps_forward(gaps: Float[np.ndarray, " gaps"], order: Int[np.ndarray, " packets"] | None) -> list[ClockJump]:
    """The jumps among the gaps of a sorted trace. `order` gives each packet's place in the file, if that differs."""
    long = np.flatnonzero(gaps >= _HOUR)
    longest = long[np.argsort(-gaps[long], kind="stable")][: max(rule.most_jumps for rule in _RULES)]
    rest = gaps.sum() - np.cumsum(gaps[longest])
    for count in range(len(longest), 0, -1):
        shortest = gaps[longest[count - 1]]
        if any(
            count <= rule.most_jumps
            and shortest >= max(rule.least_seconds, rule.least_times_the_rest * rest[count - 1])
            and len(gaps) - count >= rule.least_other_gaps
            for rule in _RULES
        ):
            return [
                ClockJump(int(i if order is None else order[i]) + 1, float(gaps[:i].sum()), float(gaps[i]))
                for i in np.sort(longest[:count])
            ]
    return []


def jumps_back(times: Float[np.ndarray, " packets"]) -> list[ClockJump]:
    """The steps back, among seconds from the first packet in the order of the file, that the clock does not undo."""
    steps = np.diff(times)
    large = np.flatnonzero(steps <= min(-_LEAST_STEP_BACK, steps.min() / 10))
    # The file may be in some other order than that of time, such as the newest first.
    if len(large) > _MOST_STEPS_BACK or np.count_nonzero(steps < 0) > np.count_nonzero(steps > 0):
        return []
    return [ClockJump(i + 1, float(times[i]), float(steps[i])) for i in large.tolist() if _stays_back(times, i)]


def _stays_back(times: Float[np.ndarray, " packets"], last: int) -> bool:
    before = times[: last + 1]
    after = times[last + 1 :]
    if min(len(before), len(after)) < _WITNESSES:
        return False
    if before[-_WITNESSES:].min() <= after[0] or after[:_WITNESSES].max() >= before[-1]:
        return False
    # After a batch that was logged late the times leap to where they were. A clock that was set back walks there.
    caught_up = int(np.argmax(after >= before[-1]))
    return caught_up == 0 or after[caught_up] - after[caught_up - 1] < (before[-1] - after[0]) / 2


def merge_jumps(forward: Sequence[ClockJump], back: Sequence[ClockJump]) -> tuple[ClockJump, ...]:
    """Sorting turns a long step back into a long gap, which is the same jump."""
    others = [jump for jump in forward if not any(0.5 < jump.length / -step.length <= 1 for step in back)]
    return tuple(sorted([*others, *back], key=lambda jump: jump.packet))


def jump_note(jumps: Sequence[ClockJump], gaps: Float[np.ndarray, " gaps"], offset: float) -> str:
    """What to tell the user. The trace begins `offset` seconds after its file does."""
    longest = max(jumps, key=lambda jump: abs(jump.length))
    more = f", the longest of {len(jumps)} jumps" if len(jumps) > 1 else ""
    said = f"{longest} ({_in_words(longest.at)} into the trace{more}), as when a clock is set or recordings are joined."
    breaks = np.flatnonzero(gaps >= max(min(abs(jump.length) for jump in jumps) / 2, _LEAST_STEP_BACK))
    if not len(breaks):
        return (
            f"{said} Sorting laid the packets after it over those before it. Unless both were recorded at once, "
            "that overstates the load; cut the file there."
        )
    times = offset + np.concatenate([[0], np.cumsum(gaps)])
    edges = np.concatenate([[0], breaks + 1, [len(times)]])
    fullest = int(np.argmax(np.diff(edges)))
    first, end = edges[fullest : fullest + 2]
    window = [f"start={math.ceil(times[first]) - 1}"] if first else []
    if end < len(times):
        window.append(f"stop={math.floor(times[end - 1]) + 1}")
    return (
        f"{said} The jump counts as idle time, so the rate and the load are far too low. "
        f"Set {' and '.join(window)} to keep the {end - first:,} packets of the fullest stretch."
    )


def _in_words(seconds: float) -> str:
    for name, size in (("years", _YEAR), ("days", DAY), ("h", _HOUR), ("min", 60)):
        if seconds >= size:
            return f"{seconds / size:.3g} {name}"
    return f"{seconds:.3g} s"
