"""What every reader gives: the packets of a file in its order, with their addresses, ports and interfaces."""

import re
from array import array
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float, Int, Real
from numpy.typing import ArrayLike

# Timestamps are a whole number and a fraction in this many parts, both integers, so that differences are exact.
PARTS = 10**18
LARGEST_TIME = 2**62  # so that a difference fits 64 bits
LARGEST_FRAME = 2**16 + 100  # bytes: an IP packet's limit, and the link's header
DAY = 86400
TIME_UNITS = {
    "s": (Fraction(1), "s|secs?|seconds?|sekunden"),
    "ms": (Fraction(1, 10**3), "ms|msecs?|millis|milliseconds?"),
    "us": (Fraction(1, 10**6), "[uµμ]s|[uµμ]secs?|micros|microseconds?"),
    "ns": (Fraction(1, 10**9), "ns|nsecs?|nanos|nanoseconds?"),
    "min": (Fraction(60), "mins?|minutes?"),
    "h": (Fraction(3600), "h|hours?"),
    "day": (Fraction(DAY), "days?"),
}
"""Each unit's seconds, and its spellings."""
Kind = Literal["timestamps", "gaps"]
Role = Literal["src", "dst", "src_port", "dst_port", "interface", "direction"]
_PIECE = 1 << 18

ABSENT = ""
"""The name of a role that a packet does not have, such as the port of a ping."""
UNKNOWN = "?"
"""The name of a role that the file does not show, such as a port beyond the captured bytes."""

_SAMPLE = 512  # packets of a block
_GOLDEN_RATIO = (5**0.5 - 1) / 2


class Label(NamedTuple):
    """One role of each packet, such as its source, as an index into the different names that occur."""

    codes: Int[np.ndarray, " packets"]
    names: list[str]


class Origin(NamedTuple):
    """Where chosen packets stood in their file: their rows, the first one's time in it, and its longest gap."""

    rows: Int[np.ndarray, " packets"]
    offset: float
    longest_gap: float


@dataclass
class FilePackets:
    """Packets in file order.

    Attributes:
        times: Gaps, or timestamps, in `unit`.
        fraction: What the timestamps have beyond `times`, in `PARTS`; `None` if `times` is all there is.
        epoch: What the log's clock reads at the timestamp 0, in seconds.
        durations: In seconds.
        labels: Of every packet if `Options.labels_all` says so, and otherwise of a sample.
        why_unlabelled: What to tell a user who filters by a label that the packets lack.
        first_gap_is_void: The first gap says nothing, as with the 0 that Wireshark gives it.
        frames: Whether the sizes are known to be those of a network's frames.
        requests: Whether the rows are known to be requests, and not packets on a link.
        dropped: How many packets the capture says that it missed, by interface.
        may_be_ends: Whether the kind of log or its names suggest that the times mark the ends of requests.
        guessed_seconds: Whether nothing gave the unit of the durations.
        origin: Set once a filter has chosen among the packets.
    """

    kind: Kind
    unit: str
    times: Real[np.ndarray, " packets"]
    fraction: Int[np.ndarray, " packets"] | None = None
    sizes: Int[np.ndarray, " packets"] | None = None
    durations: Float[np.ndarray, " packets"] | None = None
    labels: dict[Role, Label] = field(default_factory=dict)
    why_unlabelled: str = ""
    first_gap_is_void: bool = False
    frames: bool = False
    requests: bool = False
    dropped: list[tuple[str, int]] = field(default_factory=list)
    may_be_ends: bool = False
    guessed_seconds: bool = False
    epoch: float = 0.0
    origin: Origin | None = None
    notes: list[str] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.times)

    def gaps(self) -> Float[np.ndarray, " gaps"]:
        """Seconds between the packets as they stand. A step back is negative, but not exact."""
        if self.kind == "gaps":
            return in_seconds(self.times[int(self.first_gap_is_void) :].astype(float), self.unit)
        return _between(self._at(slice(-1)), self._at(slice(1, None)), self.unit)

    def elapsed(self) -> Float[np.ndarray, " packets"]:
        """Seconds from the earliest packet to each."""
        if self.kind == "gaps":
            return in_seconds(np.concatenate([[0.0], np.cumsum(self.times[1:], dtype=float)]), self.unit)
        return _between(self._earliest(), self._at(slice(None)), self.unit)

    def clock(self) -> float | None:
        """What the log's clock reads at the earliest packet, in seconds."""
        if self.kind == "gaps":
            return None
        whole, fraction = (Fraction(part.item()) for part in self._earliest())
        return float(Fraction(self.epoch) + (whole + fraction / PARTS) * (seconds_in(self.unit) or 1))

    def _earliest(self) -> list[np.ndarray]:
        return [part.min() for part in self._at(self.times == self.times.min())]

    def since(self, earlier: "FilePackets") -> Float[np.ndarray, " packets"]:
        """Seconds from each timestamp of `earlier`, which has the same unit, to that of the same row here."""
        return _between(earlier._at(slice(None)), self._at(slice(None)), self.unit)

    def _at(self, rows: slice | np.ndarray) -> list[np.ndarray]:
        return [self.times[rows], np.array(0) if self.fraction is None else self.fraction[rows]]

    def reorder(self, rows: Int[np.ndarray, " rows"]) -> None:
        """Keep these rows of the times, sizes and durations: one array at a time, to need memory for only one copy."""
        for name in ("times", "fraction", "sizes", "durations"):
            if getattr(self, name) is not None:
                setattr(self, name, getattr(self, name)[rows])

    def chosen(self, rows: Int[np.ndarray, " rows"]) -> "FilePackets":
        """Some of the packets, in the same order, with their labels."""
        labels = {role: Label(label.codes[rows], label.names) for role, label in self.labels.items()}
        chosen = replace(self, labels=labels)
        chosen.reorder(rows)
        if self.kind == "gaps":
            chosen.times = np.add.reduceat(self.times[: rows[-1] + 1], np.concatenate([[0], rows[:-1] + 1]))
            chosen.first_gap_is_void = self.first_gap_is_void or bool(rows[0])
        return chosen


def seconds_in(unit: object) -> Fraction | None:
    """The length of a unit such as "ms", "100ns" or "1/90000 s", or `None` if it is no length of time."""
    for seconds, spellings in TIME_UNITS.values():
        if match := re.fullmatch(rf"(\d*\.?\d+(?:e[+-]?\d\d?)?|\d+/[1-9]\d*)? ?(?:{spellings})", str(unit)):
            return seconds * Fraction(match[1] or 1) or None
    return None


def in_seconds(times: Float[np.ndarray, " n"], unit: str) -> Float[np.ndarray, " n"]:
    """Convert in place. Dividing by 1000 rounds once, where multiplying by 0.001 would round twice."""
    seconds = seconds_in(unit)
    assert seconds is not None
    if seconds.numerator > 1:
        times *= float(seconds.numerator)
    if seconds.denominator > 1:
        times /= float(seconds.denominator)
    return times


def _between(earlier: list[np.ndarray], later: list[np.ndarray], unit: str) -> Float[np.ndarray, " n"]:
    """Seconds between timestamps, each a whole and a fraction. Whole nanoseconds are exact, so they round only once."""
    parts = np.broadcast_arrays(*earlier, *later)
    steps = np.empty(len(later[0]))
    for start in range(0, len(steps), _PIECE):
        whole_0, fraction_0, whole_1, fraction_1 = (part[start : start + _PIECE] for part in parts)
        borrow = fraction_1 < fraction_0
        step = whole_1 - whole_0 - borrow
        if earlier[1].ndim or later[1].ndim:
            rounded = (step * 1e9 + (fraction_1 - fraction_0 + borrow * PARTS) / (PARTS // 10**9)) / 1e9
            step = np.where(step < 0, np.minimum(rounded, -1 / PARTS), rounded)
        steps[start : start + _PIECE] = step
    return in_seconds(steps, unit)


class Growing:
    """An array that is appended to in place: joining pieces at the end would need twice the memory."""

    def __init__(self, dtype: type) -> None:
        self._dtype: np.dtype = np.dtype(dtype)
        self._items = array(self._dtype.char)

    def __len__(self) -> int:
        return len(self._items)

    def extend(self, values: ArrayLike) -> None:
        self._items.frombytes(np.ascontiguousarray(values, self._dtype).view(np.uint8).data)

    def done(self) -> np.ndarray:
        return np.frombuffer(self._items, self._dtype)


class Labeller:
    """Labels every packet if asked to. Otherwise a sample is enough to see two directions."""

    def __init__(self, labels_all: bool) -> None:
        self._all = labels_all
        self._blocks = 0
        self._codes: dict[Role, Growing] = {}
        self._names: dict[Role, dict[str, int]] = {}

    def rows_to_label(self, count: int) -> Int[np.ndarray, " rows"]:
        """Which of the next block's `count` packets to label: some from four blocks in each doubling of the file."""
        self._blocks += 1
        if not self._all and self._blocks % (1 << max(self._blocks.bit_length() - 3, 0)):
            return np.arange(0)
        if self._all or count <= _SAMPLE:
            return np.arange(count)
        # An even stride could fall in step with traffic that alternates. Multiples of the golden ratio cannot.
        return (np.arange(_SAMPLE) * _GOLDEN_RATIO % 1 * count).astype(np.intp)

    def extend(self, labels: Mapping[Role, Label]) -> None:
        for role, label in labels.items():
            known = self._names.setdefault(role, {})
            codes = np.array([known.setdefault(name, len(known)) for name in label.names], np.int32)
            self._codes.setdefault(role, Growing(np.int32)).extend(codes[label.codes])

    def done(self) -> dict[Role, Label]:
        return {role: Label(codes.done(), list(self._names[role])) for role, codes in self._codes.items()}
