"""`mmjax analyze`: what a given buffer does."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import click
from jax import Array

import mmjax as mj

from ..models.arrivals.classes import class_names
from ..models.queue import options
from . import evidence, pictures
from .commands import Arguments
from .console import Report, progress
from .station import Station, connect
from .traffic import read_traffic
from .units import show_count, show_number, show_time


def _in_packets(count: float) -> str:
    return f"{show_number(count)} packets"


# Each measure's label, its value for a queue, and how to show that.
_MEASURES: dict[str, tuple[str, Callable[[Any], Array], Callable[[float], str]]] = {
    "loss_ratio": ("Loss ratio", mj.loss_ratio, show_number),
    "byte_loss_ratio": ("Share of bytes lost", mj.byte_loss_ratio, show_number),
    "abandonment_ratio": ("Share that gives up", mj.abandonment_ratio, show_number),
    "mean_time_to_loss": ("Mean time to a loss", lambda q: mj.time_to_loss(q).mean(), show_time),
    "mean_time_to_overflow": ("Mean time to overflow", lambda q: mj.time_to_overflow(q).mean(), show_time),
    "mean_overflow_period": ("Mean overflow period", lambda q: mj.overflow_period(q).mean(), show_time),
    "mean_consecutive_losses": ("Mean loss in a period", lambda q: mj.consecutive_losses(q).mean(), _in_packets),
    "mean_queue_length": ("Mean queue length", lambda q: mj.queue_length(q).mean(), _in_packets),
    "mean_waiting_time": ("Mean wait", lambda q: mj.waiting_time(q).mean(), show_time),
}
_OF_BYTES = ["loss_ratio", "byte_loss_ratio", "mean_time_to_loss", "mean_waiting_time"]
_OF_A_FULL_BUFFER = ["mean_overflow_period", "mean_consecutive_losses"]


def answer(given: Arguments) -> Report:
    station = connect(read_traffic(given), given)
    buffer = given.buffer
    packets = station.traffic.queue and station.traffic.queue.buffer if buffer is None else station.packets_in(buffer)
    if not isinstance(packets, int):
        raise click.UsageError("Give one buffer: --buffer 24 (packets), or 64KiB, or 20ms.")
    # With equal packets, a limit in bytes is exactly a limit in packets.
    in_bytes = buffer.amount if buffer and buffer.unit == "bytes" and station.traffic.has_unequal_sizes() else None
    station = station.with_model(given)
    progress("Solving the queue")
    report = Report()
    station.describe(report)
    station.describe_model(report)
    report.data["model"] = {}
    if in_bytes is not None:
        station.describe_bytes(report, in_bytes, "Buffer")
        report.data |= {"buffer": packets, "bytes": in_bytes, "delay": packets * station.mean_service}
        report.lines.append("")
        _add_byte_measures(report, station, in_bytes)
        report.lines += ["", f"With a limit of {show_count(packets, 'packet')} instead, as many as fit on average:"]
    else:
        station.describe_buffer(report, packets)
        report.lines.append("")
    with station.suitable_band():
        _add_packet_measures(report, station.queue(packets), given.horizon)

    if station.traffic.trace is not None:
        replayed = station.replay(packets) if in_bytes is None else station.replay_bytes(in_bytes)
        report.lines += [""] if in_bytes is None else ["", "The trace, with the limit in bytes:"]
        evidence.describe_replay(report, replayed)
        report.row("Mean wait, trace", show_time(float(replayed.mean_wait)))
    if station.queue(packets).drop is None:
        report.draw = partial(pictures.draw, station, packets, given)
    return report


def _add_byte_measures(report: Report, station: Station, buffer: float) -> None:
    """A fitted model of long trains can be too large to solve in bytes. The replay still counts them."""
    try:
        _add_measures(report, mj.ByteQueue(*station.in_bytes(), buffer), _OF_BYTES)
    except ValueError as error:
        if station.traffic.trace is None:
            raise
        warnings.warn(f"The model gives no answer in bytes, so its figures are for packets. {error}", stacklevel=1)


def _add_packet_measures(report: Report, queue: mj.Queue, horizon: float | None) -> None:
    keys = ["loss_ratio", *["abandonment_ratio"] * (queue.patience is not None), "mean_time_to_overflow"]
    keys += [*_OF_A_FULL_BUFFER * (not options(queue)), "mean_queue_length", "mean_waiting_time"]
    _add_measures(report, queue, [key for key in keys if key not in report.data["model"]])
    for name in class_names(queue.arrivals):
        loss = report.data["model"].setdefault("loss_ratio_by_class", {})[name] = float(mj.loss_ratio(queue, of=name))
        report.row("Loss ratio of a class", f"{show_number(loss)} for {name}")
    if horizon is not None:
        chance = float(mj.time_to_overflow(queue).cdf(horizon))
        report.data["model"] |= {"horizon": horizon, "overflow_probability": chance}
        report.row("Chance of overflow", f"{chance:.3g} within {show_time(horizon)}")


def _add_measures(report: Report, queue: mj.Queue | mj.ByteQueue, keys: list[str]) -> None:
    for key in keys:
        label, value, show = _MEASURES[key]
        report.data["model"][key] = float(value(queue))
        report.row(label, show(report.data["model"][key]))
