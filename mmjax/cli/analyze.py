"""`mmjax analyze`: what a given buffer does."""

import math
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import click

import mmjax as mj

from ..models.queue import MAX_BUFFER
from . import traffic
from .console import Report, progress
from .units import BufferSize, show_number, show_time


def answer(
    files: Sequence[Path],
    buffer: BufferSize | None,
    link: float | None,
    load: float | None,
    packet_size: float | None,
    horizon: float | None,
    phases: int,
    seed: int | None,
    reading: dict[str, Any],
) -> Report:
    server = traffic.connect(traffic.read_traffic(files, packet_size, reading), link, load)
    packets = _packets(server, buffer)
    server = traffic.with_model(server, phases, seed)
    queue = server.queue(packets)
    progress("Solving the queue")
    report = Report()
    server.describe(report)
    server.describe_buffer(report, packets)
    report.lines.append("")

    def in_packets(count: float) -> str:
        return f"{show_number(count)} packets"

    measures = [
        ("loss_ratio", "Loss ratio", mj.loss_ratio(queue), show_number),
        ("mean_time_to_overflow", "Mean time to overflow", mj.time_to_overflow(queue).mean(), show_time),
        ("mean_overflow_period", "Mean overflow period", mj.overflow_period(queue).mean(), show_time),
        ("mean_consecutive_losses", "Mean loss in a period", mj.consecutive_losses(queue).mean(), in_packets),
        ("mean_queue_length", "Mean queue length", mj.queue_length(queue).mean(), in_packets),
        ("mean_waiting_time", "Mean wait", mj.waiting_time(queue).mean(), show_time),
    ]
    model = report.data["model"] = {}
    for key, label, value, show in measures:
        model[key] = float(value)
        report.row(label, show(model[key]))
    if horizon is not None:
        model |= {"horizon": horizon, "overflow_probability": float(mj.time_to_overflow(queue).cdf(horizon))}
        report.row("Chance of overflow", f"{model['overflow_probability']:.3g} within {show_time(horizon)}")
    if server.traffic.trace is not None:
        replayed = server.replay(packets)
        report.data["replay"] = traffic.replay_data(replayed)
        report.lines.append("")
        report.row("Loss ratio, trace", traffic.replayed_loss(replayed))
        report.row("Mean wait, trace", show_time(replayed.mean_wait))
    report.draw = partial(traffic.draw_loss, server, packets, None)
    return report


def _packets(link: traffic.Link, buffer: BufferSize | None) -> int:
    """Bytes and times count as that many packets of the mean size, rounded down."""
    if buffer is None:
        saved = link.traffic.queue and link.traffic.queue.buffer
        if not isinstance(saved, int):
            raise click.UsageError("Give one buffer: --buffer 24 (packets), or 64KiB, or 20ms.")
        return saved
    a_packet = {"packets": 1, "seconds": link.mean_service(), "bytes": link.traffic.mean_size()}[buffer.unit]
    if a_packet is None:
        raise click.UsageError("The file has no packet sizes, so a --buffer in bytes needs --packet-size.")
    packets = buffer.amount / a_packet * (1 + 1e-12)
    if not 1 <= packets <= MAX_BUFFER + 0.5:
        raise click.UsageError(f"--buffer comes to {packets:.3g} packets, and must hold from 1 to {MAX_BUFFER:,}.")
    return math.floor(packets)
