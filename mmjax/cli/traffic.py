"""From the user's files to traffic: a trace or counters, a model, or both."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace

import click
import jax
import numpy as np
from jaxtyping import Real

import fitting
import mmjax as mj

from ..files.counters.intervals import CounterTable, Role
from ..files.counters.reader import read_counters
from ..files.matrices import holds_model
from ..files.packets.options import LABEL_FILTERS, Options
from ..files.packets.record import LARGEST_FRAME
from .commands import Arguments
from .console import Report, is_quiet, progress
from .units import show_bytes, show_count, show_number, show_rate, show_time

FIRM_EPISODES = 10
"""With fewer busy periods that lose a packet, a replayed loss ratio is uncertain by a third or more."""

_PHASES_OF_COUNTERS = 2


@dataclass(frozen=True)
class Traffic:
    """The packets that a command is about.

    Attributes:
        packet_size: The one size that the user gave all packets.
        overhead: The bytes that each packet takes on the wire beyond its size, and not in the buffer.
        sizes: The law of bytes that goes with the model.
        queue: What the file held, if it was a whole queue.
        fit: The fit that gave the model.
    """

    trace: mj.Trace | None = None
    counters: CounterTable | None = None
    model: mj.ArrivalProcess | None = None
    packet_size: float | None = None
    overhead: float = 0.0
    sizes: mj.Deterministic | mj.Discrete | None = None
    queue: mj.Queue | None = None
    fit: fitting.Fit | None = None

    def rate(self) -> float:
        source = self.trace or self.counters or self.model
        assert source is not None
        return float(source.rate())

    def replayed_sizes(self) -> Real[np.ndarray, " packets"] | float | None:
        return self.packet_size or (None if self.trace is None else self.trace.sizes)

    def mean_size(self) -> float | None:
        sizes = self.replayed_sizes()
        if sizes is not None:
            return float(np.mean(sizes))
        return None if self.sizes is None else float(self.sizes.mean())

    def on_the_wire(self) -> mj.Trace:
        """The trace, with the overhead in its sizes."""
        assert self.trace is not None
        if self.trace.sizes is None or not self.overhead:
            return self.trace
        return replace(self.trace, sizes=self.trace.sizes + self.overhead)

    def largest_packet(self) -> float | None:
        """None unless these are packets of known sizes, and not requests or files."""
        sizes = self.replayed_sizes()
        if sizes is None and self.sizes is not None:
            sizes = np.asarray(jax.tree.leaves(self.sizes)[0])
        if sizes is None or (self.trace is not None and self.trace._of_requests):
            return None
        return float(np.max(sizes)) if np.max(sizes) <= LARGEST_FRAME else None

    def has_one_size(self) -> bool:
        """Whether all packets are known to be alike. Counters tell only their mean."""
        is_known = self.packet_size is not None or (self.counters is None and self.mean_size() is not None)
        return is_known and not self.has_unequal_sizes()

    def has_unequal_sizes(self) -> bool:
        sizes = self.replayed_sizes()
        return isinstance(self.sizes, mj.Discrete) if sizes is None else bool(np.ptp(sizes))

    def require_steady_clock(self, consequence: str) -> None:
        """Refuse a trace whose span is mostly a jump of its clock, since its rate means nothing."""
        if self.trace is None or not self.trace.jumps:
            return
        longest = max(self.trace.jumps, key=lambda jump: abs(jump.length))
        if self.trace.gaps.max() > 0.5 * abs(longest.length):  # a short step back leaves no gap once it is sorted
            raise ValueError(
                f"The trace's rate is far too low, because {longest}. So {consequence}. "
                "Keep one side of the jump with --start or --stop."
            )

    def fitted_to_losses(self, load: float | None, given: Arguments, *, with_sizes: bool = True) -> Traffic:
        """With a model of the trace's losses, at `load` if there is one."""
        trace = self.on_the_wire()
        self.require_steady_clock("no model can be fitted")
        progress(f"Fitting a model to the losses of {trace.packets:,} packets")
        sizes = trace.sizes if with_sizes else None
        loads = None if load is None else _telling_loads(trace, load)
        # Losses at one load never settle a model's rates, which hardly matters at that load. A failed fit still warns.
        warnings.filterwarnings("ignore", "The trace supports", fitting.FitWarning)
        fit = fitting.fit_overflow(
            trace.gaps, phases=given.phases, sizes=sizes, key=given.seed, loads=loads, progress=not is_quiet()
        )
        size = self.mean_size()
        law = None if size is None else shifted(fit.service.with_mean(size + self.overhead), -self.overhead)
        return replace(self, model=fit.model, sizes=law, fit=fit)

    def fitted_to_counters(self, given: Arguments, service: mj.ServiceLaw | None, buffer: int | None) -> Traffic:
        """With a model of the counters. The drops and the peaks tell of the bursts only if their queue is known."""
        table = self.counters
        assert table is not None
        drops, peaks = table.drops, table.peaks
        if service is None or (buffer is None and drops is not None and np.nansum(drops)):
            lacking = "one link, by --link or --load, and " * (service is None) + "the device's --buffer"
            if drops is not None or peaks is not None:
                warnings.warn(f"Only the packets are fitted. To use the drops and peaks, give {lacking}.", stacklevel=1)
            drops = peaks = None
        counters = fitting.Counters(
            table.interval, table.packets, service=service, buffer=buffer, drops=drops if buffer else None, peaks=peaks
        )
        phases = given.phases or _PHASES_OF_COUNTERS
        progress(f"Fitting {show_count(phases, 'phase')} to the counters")
        fit = fitting.fit_observed([counters], phases, given.seed, family=given.family, progress=not is_quiet())
        return replace(self, model=fit.model, fit=fit)

    def describe(self, report: Report) -> None:
        size = self.mean_size()
        volume = f"{show_number(self.rate())} packets/s"
        if size is not None:
            volume += f" of {show_bytes(size)} on average, {show_rate(8 * size * self.rate())}"
        report.data["traffic"] = {"packets_per_second": self.rate(), "mean_packet_bytes": size}
        if self.trace is not None:
            report.data["traffic"] |= {"packets": self.trace.packets, "seconds": self.trace.duration()}
            report.row("Trace", f"{self.trace.packets:,} packets in {show_time(self.trace.duration())}")
        if self.counters is not None:
            _describe_counters(report, self.counters)
        report.data["traffic"] |= {"model": None, "phases": None}
        report.row("Traffic", volume)

    def describe_model(self, report: Report) -> None:
        assert self.model is not None
        kind = type(self.model).__name__
        report.data["traffic"] |= {"model": kind, "phases": self.model.phases}
        report.row("Model", f"{kind}, {show_count(self.model.phases, 'phase')}" + ", fitted" * (self.fit is not None))


def _describe_counters(report: Report, counters: CounterTable) -> None:
    known = int(np.isfinite(counters.packets).sum())
    drops = None if counters.drops is None else float(np.nansum(counters.drops))
    peak = None if counters.peaks is None else float(np.nanmax(counters.peaks, initial=0))
    report.data["counters"] = {"interval": counters.interval, "intervals": known, "drops": drops, "peak": peak}
    report.data["counters"] |= {"totals": counters.totals, "columns": counters.columns}
    form = "totals so far" if counters.totals else "counts for each"
    report.row("Counters", f"{known:,} intervals of {show_time(counters.interval)}, from {form}")
    report.row("Columns", ", ".join(f"{role} in {name}" for role, name in counters.columns.items()))
    if drops is not None:
        share = np.nanmean(counters.drops) / np.nanmean(counters.packets) if drops else 0  # type: ignore[arg-type]
        report.row("Loss ratio, counted", f"{share:.3g} ({show_count(drops, 'packet')} dropped)")


def shifted(sizes: mj.Deterministic | mj.Discrete, extra: float) -> mj.Deterministic | mj.Discrete:
    """The law of packets that each have `extra` bytes more."""
    if isinstance(sizes, mj.Deterministic):
        return mj.Deterministic(sizes.time + extra)
    return mj.Discrete(np.maximum(sizes.times + extra, 0), sizes.probs)


def _telling_loads(trace: mj.Trace, load: float) -> list[float]:
    """On a link so fast that the trace hardly queues, a slower one shows its bursts."""
    service = (1.0 if trace.sizes is None else trace.sizes / trace.sizes.mean()) / trace.rate()
    telling = load
    while telling < 0.5 and mj.replay(trace.gaps, telling * service, 4).episodes < 3 * FIRM_EPISODES:
        telling *= 2
    return sorted({load, telling})


def read_traffic(given: Arguments) -> Traffic:
    if any(map(holds_model, given.files)):
        if given.counters:
            raise click.UsageError(f"--counters needs a table, but {given.files[0]} holds a model.")
        traffic = _saved(given)
    elif len(given.files) > 1:
        raise click.UsageError("Give one trace or model; only the matrices D0 and D1 may come in a file each.")
    else:
        progress(f"Reading {given.files[0]}")
        traffic = _counted(given) if given.counters else _recorded(given)
    if given.packet_size is not None:
        traffic = replace(traffic, packet_size=given.packet_size, sizes=mj.Deterministic(given.packet_size))
    if given.overhead and traffic.mean_size() is None:
        raise click.UsageError("The file has no packet sizes, so --overhead needs --packet-size.")
    return replace(traffic, overhead=given.overhead)


def _counted(given: Arguments) -> Traffic:
    named: dict[Role, str | None] = {"packets": given.packets_column, "drops": given.drops_column}
    named |= {"peaks": given.peaks_column, "size": given.reading.get("size_column")}
    counters = read_counters(given.files[0], Options(**given.reading), named, given.totals, given.packet_size)
    size = counters.packet_size
    return Traffic(counters=counters, sizes=None if size is None else mj.Deterministic(size))


def _recorded(given: Arguments) -> Traffic:
    files = given.files
    reading = given.reading if given.packet_size is None else given.reading | {"size_column": "none"}
    trace = mj.read_trace(files[0], **reading)
    if trace.duration() == 0:
        raise ValueError(f"{files[0]}: all packets have the same time; check the column of times.")
    if trace.sizes is not None and not trace.sizes.any():
        raise ValueError(f"{files[0]}: all sizes are 0; check the column of sizes, or give --packet-size.")
    if trace.durations is not None and (unknown := np.isnan(trace.durations)).any():
        mean = np.nanmean(trace.durations)
        trace = replace(trace, durations=np.where(unknown, mean, trace.durations))
        warnings.warn(
            f"{unknown.sum():,} of {trace.packets:,} requests have no duration, and get the mean, {show_time(mean)}.",
            stacklevel=1,
        )
    return Traffic(trace)


def _saved(given: Arguments) -> Traffic:
    from ..files.storage import read_model  # it loads every kind of model, which a trace need not wait for

    files = given.files
    for name in (*LABEL_FILTERS, "where", "start", "stop"):
        if name in given.reading:
            raise click.UsageError(f"--{name} chooses among the packets of a trace, but {files[0]} holds a model.")
    model, sizes = read_model(files, given.reading.get("decimal"))
    if isinstance(model, mj.Queue):
        return Traffic(model=model.arrivals, sizes=sizes, queue=model)
    if isinstance(model, mj.ArrivalProcess):
        return Traffic(model=model, sizes=sizes)
    raise ValueError(f"{files[0]} holds a {type(model).__name__}; this command needs packet arrivals or a Queue.")
