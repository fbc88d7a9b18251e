"""`read_trace` and its `Trace`: from a file of packets to the gaps between them, and their sizes."""

import os
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Literal

import numpy as np
from jaxtyping import Float, Int

import mmjax  # its names load on first use, so reading a trace does not wait for JAX

from .captures.reader import is_capture, read_capture
from .packets import plausibility
from .packets.filters import Contents, contents_of, drop_notes, filters_of, mixture_notes, select
from .packets.options import MAX_PACKETS, Address, Options
from .packets.plausibility import ClockJump
from .packets.record import FilePackets
from .source import Path, open_source
from .tables.reader import read_table

_LOGGING_DELAY = 0.002  # seconds by which the ends of rows may be out of order, as when times are rounded


@dataclass(frozen=True, eq=False, repr=False)
class Trace:
    """A recorded stream of packets, as `read_trace` gives it.

    Attributes:
        gaps: Seconds between packets. Timestamps of n packets give n − 1 gaps; a file of n gaps gives those n, each
            the time before its packet.
        sizes: Bytes on the wire, one a packet, or `None`.
        packets: The number of packets.
        kind: Whether the file held "timestamps" or "gaps".
        notes: What `read_trace` warned of.
        durations: Seconds that each request took, one a packet, or `None`. One that the file leaves blank or negative
            is NaN.
        jumps: The places where the clock jumps.
        clock: The first packet's time in seconds, or `None` for a file of gaps. Dates count from the start of 1970 in
            the log's own time zone, so `clock % 86400` is the time of day that it wrote.
    """

    gaps: Float[np.ndarray, " gaps"]
    sizes: Int[np.ndarray, " packets"] | None
    packets: int
    kind: Literal["timestamps", "gaps"]
    notes: tuple[str, ...] = ()
    _: KW_ONLY
    durations: Float[np.ndarray, " packets"] | None = None
    jumps: tuple[ClockJump, ...] = ()
    clock: float | None = None
    _of_requests: bool = False

    def duration(self) -> float:
        """The sum of the gaps, in seconds."""
        return float(self.gaps.sum())

    def rate(self) -> float:
        """Packets a second: the reciprocal of the mean gap."""
        return len(self.gaps) / self.duration() if self.gaps.any() else np.inf

    def service_times(self, link: float) -> Float[np.ndarray, " packets"]:
        """Each packet's time on a link of `link` bits a second, for `replay`."""
        if self.sizes is None:
            raise ValueError("The trace has no sizes; use Deterministic(8 * packet_bytes / link) as its service.")
        if not 0 < link < np.inf:
            raise ValueError(f"link must be a positive number of bits a second, not {link}.")
        return self.sizes * (8 / link)

    def service(self, link: float, classes: int = 8) -> "mmjax.Deterministic | mmjax.Discrete":
        """The law of those times, for a `Queue`: `Deterministic` if there is one size, or else `Discrete`.

        More than `classes` different sizes are merged into that many, which keeps the mean and nearly all the variance.
        """
        if not (isinstance(classes, int) and classes >= 1):
            raise ValueError(f"classes must be an int from 1 on, not {classes!r}.")
        times, counts = _merge_closest(*np.unique(self.service_times(link), return_counts=True), classes)
        return mmjax.Deterministic(times[0]) if len(times) == 1 else mmjax.Discrete(times, counts / counts.sum())

    def __repr__(self) -> str:
        volume = "no sizes" if self.sizes is None else f"{self.sizes.sum():,} bytes"
        return f"Trace({self.packets:,} packets, {self.duration():.6g} s, {volume})"


def _merge_closest(times: np.ndarray, counts: np.ndarray, classes: int) -> tuple[np.ndarray, np.ndarray]:
    """Ward's clustering: merge the neighbours whose merging loses the least variance, until `classes` are left."""

    def merged(group: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        totals = np.bincount(group, counts)
        return np.bincount(group, counts * times) / totals, totals

    if len(times) > (most := max(classes, 2048)):  # a coarse first pass bounds the quadratic loop
        times, counts = merged(np.arange(len(times)) * most // len(times))
    while len(times) > classes or (times[0] == 0 and len(times) > 1):  # a service cannot take no time
        lost = counts[1:] * counts[:-1] / (counts[1:] + counts[:-1]) * np.diff(times) ** 2
        group = np.arange(len(times))
        times, counts = merged(group - (group > (np.argmin(lost) if times[0] else 0)))
    return times, counts


def read_trace(
    path: Path,
    *,
    kind: Literal["timestamps", "gaps"] | None = None,
    unit: str | None = None,
    column: str | int | None = None,
    size_column: str | int | None = None,
    duration_column: str | int | None = None,
    duration_unit: str | None = None,
    end_column: str | int | None = None,
    stamps: Literal["start", "end"] | None = None,
    where: Mapping[Any, object] | None = None,
    decimal: Literal[".", ","] | None = None,
    day_first: bool | None = None,
    max_packets: int = MAX_PACKETS,
    src: Address | Iterable[Address] | None = None,
    dst: Address | Iterable[Address] | None = None,
    host: Address | Iterable[Address] | None = None,
    port: int | Iterable[int] | None = None,
    interface: str | int | Iterable[str | int] | None = None,
    direction: Literal["in", "out"] | None = None,
    start: float | None = None,
    stop: float | None = None,
) -> Trace:
    """Read a capture, a table or a log of packets or requests, compressed or not. Its content tells the format.

    Timestamps are subtracted before they are rounded to float64. Packets that are out of order are sorted, and a
    capture that is cut off gives its whole packets, each with a warning. The options from `kind` to `day_first` are for
    tables, and are needed only where a file is ambiguous; the error then names the one to set. Those from `src` on
    keep the packets that match them all. Any of `src` to `interface` may be a list, of which one must match.

    Args:
        path: A pcap, pcapng, CSV, text, log, JSON Lines, Parquet or `.npy` file.
        kind: Whether the times are "timestamps" or "gaps".
        unit: Their unit: "s", "ms", "us", "ns", "min", "h", "day", or any length of time such as "100ns".
        column: The name of the column of times, or its position from 0. The fields of a log's line have positions
            too; brackets and quotes hold one field.
        size_column: The same for the sizes in bytes, or "none" to read no sizes.
        duration_column: The same for the time that each request took. One that is blank or negative is NaN.
        duration_unit: The unit of those durations.
        end_column: The column of the times at which the requests ended, which gives their durations. Columns named
            like a start and an end are paired without it, unless it is "none".
        stamps: Whether a row's time marks its request's "start", or its "end": then the arrival is that time less the
            duration. If it is not given, the times are starts, with a warning if they look like ends.
        where: Keep the rows whose cells equal these values, or one of a list, as in `{"label": "cart"}`. The other
            rows need not be readable.
        decimal: The decimal mark, "." or ",".
        day_first: Whether 01/02/2024 is in February.
        max_packets: Refuse a longer file. Reading takes up to 60 bytes of memory a packet, or 100 with a filter.
        src: The sender's address, or a network such as "10.0.0.0/8".
        dst: The receiver's.
        host: Either's.
        port: The sender's or the receiver's port.
        interface: The name or the number of an interface.
        direction: Keep what came "in" or went "out", in a Linux cooked capture or by pcapng's flags.
        start: Keep the packets from this many seconds after the file's first.
        stop: Keep those before this many.

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trace.csv")
    ...     _ = path.write_text("time,length\\n1700000000.0000001,60\\n1700000000.0000002,1500\\n")
    ...     trace = mj.read_trace(path)
    >>> print(trace.gaps, trace.sizes)
    [1.e-07] [  60 1500]
    """
    options = Options(**{name: value for name, value in locals().items() if name != "path"})
    return read_with_contents(path, options)[0]


def read_with_contents(path: Path, options: Options) -> tuple[Trace, Contents]:
    """The trace, and who talks to whom in it if `options.described` asks for that."""
    filters = filters_of(options)
    with open_source(path) as source:
        packets = (read_capture if is_capture(source.head) else read_table)(source, options)
        if options.size_column == "none":
            packets.sizes = None
        if len(packets) < (1 if packets.kind == "gaps" and not packets.first_gap_is_void else 2):
            raise ValueError(f"a trace needs two packets or more, but this has {len(packets)}.")
        packets.notes += plausibility.plausibility_notes(packets, options.stamps)
        if options.stamps == "end":
            plausibility.move_to_starts(packets)
        if options.is_filtered:
            packets = select(packets, filters, options)
    packets.notes += mixture_notes(packets.labels, options) + drop_notes(packets, filters)
    if packets.sizes is not None:
        packets.notes += plausibility.offload_notes(packets.sizes, packets.frames)
    contents = contents_of(packets.labels if options.described else {}, packets.sizes)
    trace = _in_order(packets, options.stamps == "end")
    for note in trace.notes:
        warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=3)
    return trace, contents


def _in_order(packets: FilePackets, were_ends: bool) -> Trace:
    notes = packets.notes
    gaps = packets.gaps()
    order = None
    back = []
    if early := np.count_nonzero(gaps < 0):
        del gaps
        elapsed = packets.elapsed()
        logged = elapsed
        if packets.durations is not None:  # rows that are written as their requests end are in order in their way
            ends = elapsed + np.nan_to_num(packets.durations)
            late = np.count_nonzero(np.diff(ends) < -_LOGGING_DELAY)
            logged, early = (ends, late) if were_ends or late < early / 2 else (elapsed, early)
        back = plausibility.jumps_back(logged)
        order = np.argsort(elapsed, kind="stable")  # quick where few packets are out of place
        del elapsed, logged
        packets.reorder(order)
        gaps = packets.gaps()
        if (gaps < 0).any():  # times that float64 cannot tell apart
            exact = np.lexsort([part for part in (packets.fraction, packets.times) if part is not None])
            packets.reorder(exact)
            order = order[exact]
            gaps = packets.gaps()
    if early:
        notes.append(f"{early:,} of {len(packets):,} packets came out of order; the trace was sorted by time.")
    if np.count_nonzero(gaps) < len(gaps) / 2 and len(gaps) >= 10:
        notes.append(
            "most packets have the time of the one before. If the times were rounded, as spreadsheets and many logs "
            "do, the trace looks burstier than it was; export more digits. If a request has several rows, set where=."
        )
    jumps = plausibility.merge_jumps(plausibility.jumps_forward(gaps, order), back)
    offset = 0.0
    if origin := packets.origin:
        offset = origin.offset
        # A pause of the chosen packets is no jump if others came meanwhile.
        jumps = tuple(
            replace(jump, packet=int(origin.rows[jump.packet - 1]) + 1)
            for jump in jumps
            if jump.length < 2 * origin.longest_gap
        )
    if jumps:
        notes.append(plausibility.jump_note(jumps, gaps, offset))
    sizes = None if packets.sizes is None else packets.sizes.astype(np.int64)
    trace = Trace(gaps, sizes, len(packets), packets.kind, tuple(notes), durations=packets.durations, jumps=jumps)
    return replace(trace, clock=packets.clock(), _of_requests=packets.requests)
