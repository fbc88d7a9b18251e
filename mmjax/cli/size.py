"""`mmjax size`: the smallest buffer that meets the targets, by the trace itself and by a model."""

from __future__ import annotations

import math
import shlex
import warnings
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import click
import numpy as np

import fitting
import mmjax as mj
from fitting.profile import has_daily_profile

from ..models.buffers import MAX_BUFFER
from ..models.queue import options
from . import evidence, pictures
from .commands import Arguments
from .console import Report, progress
from .evidence import Needs
from .station import Measure, Station, connect
from .traffic import read_traffic
from .units import show_count, show_interval, show_number, show_time

Buffers = dict[str, int]
"""A buffer by its unit: "packet", and "byte" if one in bytes would do instead."""

_VAGUE = 3  # counters whose interval reaches this many times the answer do not settle it
_WIDEST = 50  # an interval that reaches this many times the answer has no upper end
_FIFOS = {"packet": "pfifo", "byte": "bfifo"}
# A shaper drops any packet above its burst, and falls short of its rate unless the burst also covers a late timer.
_LEAST_BURST = 1600
_LINK_HEADER = 18  # with a VLAN tag, in case the sizes are those of IP packets
_TIMER_DELAY = 250e-6


class _Size(NamedTuple):
    """A whole buffer with its interval, whose ends may be infinite, or NaN if they are unknown."""

    value: int
    low: float
    high: float

    @classmethod
    def above(cls, real: Iterable[float]) -> _Size:
        value, *ends = real
        return cls(math.ceil(value), *(math.ceil(end) if math.isfinite(end) else float(end) for end in ends))


def answer(given: Arguments) -> Report:
    station = connect(read_traffic(given), given)
    if given.no_model and station.traffic.trace is None:
        raise click.UsageError(f"--no-model needs a trace, but {given.files[0]} holds a model.")
    if (trace := station.traffic.trace) is not None and trace._of_requests and has_daily_profile(trace):
        warnings.warn(
            "The rate follows the time of day, so the busy hours' load is above the mean one. For the servers that "
            f"they need, run: mmjax staff {shlex.quote(str(given.files[0]))} --wait 60s --within 80% --slot 30min "
            "--period 1day" + " (with the same options for reading)" * bool(given.reading),
            stacklevel=1,
        )
    _require_reachable(station, given.loss)

    report = Report({"targets": _targets(given), "tc": []})
    needs: Needs = {}
    if trace is not None and given.loss is not None:
        needs = evidence.needs_of(station, given.loss)
        evidence.describe_needs(report, needs)
        report.lines.append("")
    station.describe(report)
    if needs or given.counters:
        report.show()

    sizes: dict[str, _Size] = {}
    if not given.no_model:
        try:
            modelled = station.with_model(given)
            sizes = _model_needs(modelled, given)
            station = modelled
        except ValueError as error:
            if not needs or _spacing(given) is not None:
                raise
            warnings.warn(f"The answer is the trace's own, with no model. {error}", stacklevel=1)

    by_model = {unit: size.value for unit, size in sizes.items()}
    buffers = _enough_for_both(station, needs, by_model, given) if needs else by_model
    if by_model:
        station.describe_model(report)
        _describe_model_needs(report, station, sizes)
        report.lines.append("")
        _describe_model_with(report, station, buffers["packet"], given)
        _describe_trace_with(report, station, buffers["packet"], needs, given)
    else:
        evidence.warn_of_few_episodes(needs["packet"].episodes, has_model=False)
    _conclude(report, station, buffers, by_model)
    if given.counters and sizes["packet"].high > _VAGUE * sizes["packet"].value:
        report.row("", f"not settled by these counters ({show_interval(*sizes['packet'][1:])})")
        warnings.warn(
            "The counters say little of the bursts, so the buffer may be far too small. Drops or peaks of the queue, "
            "from a time when it was busy, would narrow the interval; so would a capture.",
            stacklevel=1,
        )
    else:
        _add_linux_commands(report, station, buffers)
    report.draw = partial(pictures.draw, station, buffers["packet"], given)
    return report


def _targets(given: Arguments) -> dict[str, Any]:
    """As `fitting.size_buffer` names them."""
    targets = {"loss_ratio": given.loss, "mean_time_to_overflow": given.mean_time}
    targets |= {"overflow_probability": given.probability, "horizon": given.horizon}
    return {name: value for name, value in targets.items() if value is not None}


def _spacing(given: Arguments) -> float | None:
    """The mean time between overflows that the targets ask for; None if they ask only for a loss ratio."""
    if given.probability is None or given.horizon is None:
        return given.mean_time
    return max(given.horizon / -math.log1p(-given.probability), given.mean_time or 0.0)


def _require_reachable(station: Station, loss: float | None) -> None:
    saved = station.traffic.queue
    if saved is not None and saved.drop is not None:
        raise click.UsageError("The saved queue has a drop curve, which fixes its buffer. Use mmjax analyze.")
    if saved is not None and saved.limits is not None:
        raise click.UsageError("The saved queue has limits by class. Use mmjax analyze, or fitting.size_classes.")
    load = station.load()
    if loss is not None and (saved is None or saved.patience is None) and loss <= 1 - 1 / load:
        raise ValueError(
            f"The load is {load:.3g}, so any buffer loses at least {1 - 1 / load:.3g} of the traffic in the long run. "
            + ("Check --link, or choose a faster one." if station.is_link() else "Use more --servers.")
        )


def _model_needs(station: Station, given: Arguments) -> dict[str, _Size]:
    progress("Sizing the buffer")
    tried: dict[float, mj.ArrivalProcess] = {}

    def relaxed(queue: mj.Queue) -> float:
        # The fitted model comes first. One that needs far more is slow to size, and leaves the interval open anyway.
        limit = min(max(4096, _WIDEST * math.ceil(next(iter(tried)))), MAX_BUFFER) if tried else None
        size = float(fitting.size_buffer(queue, **_targets(given), max_buffer=limit).relaxed)
        tried[size] = queue.arrivals
        return size

    packets = _Size.above(np.maximum(station.predict(relaxed, None), station.servers))
    sizes = {"packet": packets}
    traffic = station.traffic
    if options(station.queue()) or not station.is_link():
        return sizes
    if traffic.has_one_size():
        sizes["byte"] = _Size.above(np.array(packets) * traffic.mean_size())
    elif traffic.has_unequal_sizes() and given.loss is not None and _spacing(given) is None:
        try:
            sizes["byte"] = _in_bytes(station, given.loss, packets, [tried[min(tried)], tried[max(tried)]])
        except ValueError as error:
            warnings.warn(f"The model gives no answer in bytes. {error}", stacklevel=1)
    return sizes


def _in_bytes(station: Station, loss: float, packets: _Size, extremes: list[mj.ArrivalProcess]) -> _Size:
    """Bytes take far longer to size, so their interval is from the two models that need the fewest and most packets."""
    model, sizes, link = station.in_bytes()
    value = int(fitting.size_bytes(model, sizes, link, loss_ratio=loss).buffer)
    if math.isnan(packets.low):
        return _Size(value, math.nan, math.nan)
    ends = [0, math.inf]
    for i, extreme in enumerate(extremes if math.isfinite(packets.high) else extremes[:1]):
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            ends[i] = int(fitting.size_bytes(extreme, sizes, link, loss_ratio=loss).buffer)
    return _Size(value, min(ends[0], value), max(ends[1], value))


def _enough_for_both(station: Station, needs: Needs, by_model: Buffers, given: Arguments) -> Buffers:
    assert given.loss is not None
    buffers = {}
    for unit in needs if _spacing(given) is None else by_model:
        replay = station.replay if unit == "packet" else station.replay_bytes
        buffers[unit] = max(by_model.get(unit, 0), needs[unit].buffer)
        # With unequal packets, a buffer above the smallest that will do can lose too much again.
        while buffers[unit] > needs[unit].buffer and replay(buffers[unit]).loss_ratio > given.loss:
            buffers[unit] = math.ceil(1.002 * buffers[unit])
    return buffers


def _describe_model_needs(report: Report, station: Station, sizes: dict[str, _Size]) -> None:
    model = report.data["model"] = {"buffer_bytes": None, "intervals": {}}
    for unit, size in sizes.items():
        label, key = ("Model needs", "buffer") if unit == "packet" else ("  or", "buffer_bytes")
        model[key] = size.value
        model["intervals"][key] = {"low": size.low, "high": size.high}
        interval = f"no interval: {why}" if (why := station.why_no_interval()) else show_interval(size.low, size.high)
        report.row(label, f"{show_count(size.value, unit)} ({interval})")


def _describe_model_with(report: Report, station: Station, buffer: int, given: Arguments) -> None:
    def add(key: str, label: str, measure: Measure, note: str, show: Callable[[float], str] = show_number) -> None:
        value, low, high = map(float, station.predict(measure, buffer))
        report.data["model"][key] = value
        report.data["model"]["intervals"][key] = {"low": low, "high": high}
        notes = "; ".join(filter(None, [note, "" if math.isnan(low) else show_interval(low, high, show)]))
        report.row(label, show(value) + f" ({notes})" * bool(notes))

    if given.mean_time is not None:
        note = f"target {show_time(given.mean_time)}"
        add("mean_time_to_overflow", "Mean time to overflow", lambda q: mj.time_to_overflow(q).mean(), note, show_time)
    if (horizon := given.horizon) is not None:
        note = f"target {given.probability:.3g} within {show_time(horizon)}"
        add("overflow_probability", "Chance of overflow", lambda q: mj.time_to_overflow(q).cdf(horizon), note)
    add("loss_ratio", "Loss ratio, model", mj.loss_ratio, f"target {given.loss:.3g}" if given.loss else "")


def _describe_trace_with(report: Report, station: Station, buffer: int, needs: Needs, given: Arguments) -> None:
    if (trace := station.traffic.trace) is None:
        return
    replayed = station.replay(buffer)
    evidence.describe_replay(report, replayed)
    if needs:
        report.data["replay"]["buffer"] = needs["packet"].buffer
    if (spacing := _spacing(given)) is None:
        evidence.warn_of_few_episodes(int(replayed.episodes), has_model=True)
    else:
        evidence.warn_of_rare_overflows(trace.duration(), int(replayed.episodes), spacing)


def _conclude(report: Report, station: Station, buffers: Buffers, by_model: Buffers) -> None:
    report.lines.append("")
    station.describe_buffer(report, buffers["packet"])
    if by_model and buffers["packet"] > by_model["packet"]:
        report.row("", f"set by the trace itself; the model alone needs {show_count(by_model['packet'], 'packet')}")
    report.data["buffer_bytes"] = None
    if "byte" in buffers:
        station.describe_bytes(report, buffers["byte"], "  or")


def _add_linux_commands(report: Report, station: Station, buffers: Buffers) -> None:
    """A FIFO limits no rate, so it fills only as the child of a shaper."""
    speed, largest = station.speed(), station.traffic.largest_packet()
    if speed is None or largest is None or not station.is_link():
        return
    burst = max(_LEAST_BURST, 100 * math.ceil((largest + _LINK_HEADER + speed / 8 * _TIMER_DELAY) / 100))
    overhead = f" overhead {math.ceil(station.traffic.overhead)}" * bool(station.traffic.overhead)
    queues = [f"root handle 1: tbf rate {speed:.0f}bit burst {burst} limit {burst}{overhead}"]
    queues += [f"parent 1:1 {_FIFOS[unit]} limit {buffer}" for unit, buffer in buffers.items()]
    report.data["tc"] = [f'tc qdisc replace dev "$DEV" {queue}' for queue in queues]
    report.lines += ["", "On Linux, this replaces the root queue of $DEV and acts on its outgoing traffic:"]
    for label, line in zip(["  first", "  then", "  or"], report.data["tc"], strict=False):
        report.row(label, line)
