"""What an operator can observe of a queue without a capture."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np
from jaxtyping import Float

import mmjax as mj
from fitting import inputs
from mmjax.models.base import require_type
from mmjax.numerics.checks import Numbers

MAX_INTERVALS = 200_000
_MAX_COUNT = 1e15
_MAX_BUFFER = 2**20
_RISES_OF_A_TOTAL = 12  # steady counts rise this often in a row once in six billion times


@dataclass(frozen=True, eq=False)
class Counters:
    """What a device reports for each of a row of equal intervals. NaN marks an entry that is missing.

    Attributes:
        interval: The length of one interval.
        packets: The packets offered in each, those dropped included. They may be of any size, and fractional.
        service: The law of a service time. `drops` and `peaks` need it.
        buffer: The packets that the queue holds, the one in service included. `drops` need it.
        drops: The packets dropped in each interval.
        peaks: The most packets held at any moment of each interval, the one in service included.

    >>> totals = np.array([1000, 7100, 12_950, np.nan, 25_020, 31_000])
    >>> fitting.Counters(60.0, np.diff(totals)).packets
    array([6100., 5850.,   nan,   nan, 5980.])
    """

    interval: float
    packets: Numbers
    _: KW_ONLY
    service: mj.ServiceLaw | None = None
    buffer: int | None = None
    drops: Numbers | None = None
    peaks: Numbers | None = None

    def __post_init__(self) -> None:
        packets = _column("packets", self.packets)
        drops = None if self.drops is None else _column("drops", self.drops, len(packets))
        peaks = None if self.peaks is None else _column("peaks", self.peaks, len(packets))
        if not np.any(packets > 0):
            raise ValueError("packets are all 0 or missing, so there is no traffic to fit.")
        _refuse_totals("packets", packets)
        if self.service is not None or drops is not None or peaks is not None:
            _require_service(self.service)
        buffer = None if self.buffer is None else inputs.whole("buffer", self.buffer, 1, _MAX_BUFFER)
        if drops is not None:
            if buffer is None:
                raise ValueError("drops need buffer, the packets that the queue holds.")
            _refuse_totals("drops", drops)
            _refuse(drops > packets, "drops exceed packets", "packets counts all those offered, so add the drops to it")
        if peaks is not None:
            _refuse(peaks % 1 > 0, "peaks are not whole", "give the most packets held, and not a mean or bytes")
            _refuse(peaks > (buffer or _MAX_BUFFER), f"peaks exceed {buffer or _MAX_BUFFER:,}", "count both in packets")
        if drops is not None and peaks is not None and buffer is not None:
            _refuse(
                (drops > 0) & (peaks < buffer),
                f"packets were dropped although the peak is below the buffer of {buffer:,}",
                "both must count the packet in service. If the peak is only sampled, leave peaks out",
            )
        interval = float(inputs.positive("interval", self.interval))
        _store(self, interval=interval, packets=packets, buffer=buffer, drops=drops, peaks=peaks)


@dataclass(frozen=True, eq=False)
class OverflowTimes:
    """Independent times from an empty queue, in the stationary phase, to a full one.

    Attributes:
        times: How long each watch lasted.
        service, buffer: The queue, as in `Queue`.
        censored: True where the watch ended before the buffer filled.

    >>> fitting.OverflowTimes([3.2, 60.0], service=mj.Deterministic(0.01), buffer=20, censored=[False, True]).censored
    array([False,  True])
    """

    times: Numbers
    _: KW_ONLY
    service: mj.ServiceLaw
    buffer: int
    censored: Any = None

    def __post_init__(self) -> None:
        times = inputs.samples("times", self.times).copy()
        _refuse(times == 0, "times are 0", "a buffer takes time to fill, so use a finer clock or leave them out")
        censored = np.zeros(len(times), bool) if self.censored is None else np.asarray(self.censored)
        if censored.shape != times.shape or not np.isin(censored, (0, 1)).all():
            raise ValueError(f"censored must be {len(times):,} booleans, one for each of the times.")
        _require_service(self.service)
        buffer = inputs.whole("buffer", self.buffer, 1, _MAX_BUFFER)
        _store(self, times=times, buffer=buffer, censored=censored.astype(bool))


@dataclass(frozen=True, eq=False)
class LengthHistogram:
    """How often each length of the queue was seen, in samples far enough apart to be independent.

    Attributes:
        counts: The samples that found 0, 1, 2, ... packets, the one in service included. Those left off the end are 0.
        service, buffer: The queue, as in `Queue`.

    >>> fitting.LengthHistogram([61, 27, 12], service=mj.Deterministic(0.01), buffer=4).counts
    array([61., 27., 12.,  0.,  0.])
    """

    counts: Numbers
    _: KW_ONLY
    service: mj.ServiceLaw
    buffer: int

    def __post_init__(self) -> None:
        counts = inputs.samples("counts", self.counts)
        buffer = inputs.whole("buffer", self.buffer, 1, _MAX_BUFFER)
        if len(counts) > buffer + 1:
            raise ValueError(f"counts has {len(counts):,} entries, but the lengths run from 0 to {buffer:,} only.")
        if counts.sum() < 2 or not counts[1:].any():
            raise ValueError("counts must be numbers of samples, not shares, and some must have found a packet.")
        _require_service(self.service)
        _store(self, counts=np.pad(counts, (0, buffer + 1 - len(counts))), buffer=buffer)


def _store(observation: object, **fields: Any) -> None:
    for name, value in fields.items():
        object.__setattr__(observation, name, value)


def _require_service(service: object) -> None:
    require_type("service", service, mj.ServiceLaw, "a service law, such as Deterministic(time)")


def _column(name: str, values: Numbers, length: int | None = None) -> Float[np.ndarray, " intervals"]:
    column = inputs.numbers(name, values).copy()
    if column.ndim != 1 or not 2 <= column.size <= MAX_INTERVALS or length not in (None, column.size):
        wanted = f"2 to {MAX_INTERVALS:,} entries" if length is None else f"{length:,} entries, as packets has"
        raise ValueError(f"{name} must be a flat list of {wanted}, but has shape {column.shape}.")
    _refuse(
        (column < 0) | (column > _MAX_COUNT),
        f"{name} are negative or above {_MAX_COUNT:g}",
        "a total that wraps or is reset gives such a difference. Add the counter's range, or put NaN there",
    )
    return column


def _refuse(is_bad: np.ndarray, fault: str, remedy: str) -> None:
    if is_bad.any():
        raise ValueError(
            f"In {is_bad.sum():,} of {is_bad.size:,} entries, from entry {is_bad.argmax()} on, {fault}: {remedy}."
        )


def _refuse_totals(name: str, column: Float[np.ndarray, " intervals"]) -> None:
    """A total rises at nearly every step, and falls only where it wraps or is reset."""
    steps = np.diff(column[~np.isnan(column)])
    if np.sum(steps > 0) >= _RISES_OF_A_TOTAL + 8 * np.sum(steps < 0):
        raise ValueError(
            f"{name} hardly ever fall, so they are totals so far, or else the traffic is not steady. Pass the count "
            "of each interval: np.diff of the totals, with NaN where they wrap or are reset."
        )
