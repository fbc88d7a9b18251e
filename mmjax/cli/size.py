"""`mmjax size`: the smallest buffer that meets the targets, checked against the trace if there is one."""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import fitting
import mmjax as mj

from . import traffic
from .console import Report, progress
from .traffic import FIRM_EPISODES, Link
from .units import show_time


def answer(
    files: Sequence[Path],
    link: float | None,
    load: float | None,
    packet_size: float | None,
    loss: float | None,
    mean_time: float | None,
    probability: float | None,
    horizon: float | None,
    phases: int,
    seed: int | None,
    reading: dict[str, Any],
) -> Report:
    server = traffic.connect(traffic.read_traffic(files, packet_size, reading), link, load)
    if loss is not None and loss <= 1 - 1 / server.load():
        raise ValueError(
            f"The load is {server.load():.3g}, so any buffer loses at least {1 - 1 / server.load():.3g} of the traffic "
            "in the long run. Check --link, or choose a faster one."
        )
    server = traffic.with_model(server, phases, seed)
    progress("Sizing the buffer")
    targets: dict[str, Any] = {
        "loss_ratio": loss,
        "mean_time_to_overflow": mean_time,
        "overflow_probability": probability,
        "horizon": horizon,
    }
    by_model = int(fitting.size_buffer(server.traffic.model, server.service, **targets).buffer)
    trace = server.traffic.trace
    buffer = by_model if trace is None or loss is None else _enough_for_trace(server, by_model, loss)

    report = Report()
    server.describe_buffer(report, buffer)
    if buffer > by_model:
        report.row("", f"set by the trace itself; the model alone needs {by_model:,}")
    report.lines.append("")
    server.describe(report)
    report.lines.append("")
    queue = server.queue(buffer)
    model = {"buffer": by_model, "loss_ratio": float(server.loss_ratio(buffer))}
    report.data |= {"targets": {name: value for name, value in targets.items() if value is not None}, "model": model}
    if mean_time is not None:
        model["mean_time_to_overflow"] = float(mj.time_to_overflow(queue).mean())
        report.row(
            "Mean time to overflow", f"{show_time(model['mean_time_to_overflow'])} (target {show_time(mean_time)})"
        )
    if horizon is not None:
        chance = model["overflow_probability"] = float(mj.time_to_overflow(queue).cdf(horizon))
        report.row("Chance of overflow", f"{chance:.3g} within {show_time(horizon)} (target {probability:.3g})")
    report.row("Loss ratio, model", f"{model['loss_ratio']:.3g}" + ("" if loss is None else f" (target {loss:.3g})"))
    if trace is not None:
        replayed = server.replay(buffer)
        report.data["replay"] = traffic.replay_data(replayed)
        report.row("Loss ratio, trace", traffic.replayed_loss(replayed))
        if loss is not None:
            report.data["replay"]["buffer"] = by_trace = (
                buffer if buffer > by_model else _enough_for_trace(server, 1, loss)
            )
            report.row("Trace alone needs", f"{by_trace:,} packet{'s' * (by_trace > 1)}")
        spacing = [time for time in (mean_time, horizon and probability and horizon / -np.log1p(-probability)) if time]
        _warn_of_thin_evidence(trace, replayed, max(spacing, default=None))
    if loss is not None:
        report.draw = partial(traffic.draw_loss, server, buffer, loss)
    else:
        report.draw = partial(_draw_overflow, server, buffer, horizon, probability or mean_time)
    return report


def _enough_for_trace(link: Link, buffer: int, loss: float) -> int:
    """`buffer`, or a larger one if the trace itself would lose more than `loss` in it."""
    too_small, enough = buffer - 1, buffer
    while link.replay(enough).loss_ratio > loss:
        too_small, enough = enough, 2 * enough
    while enough - too_small > 1:
        middle = (too_small + enough) // 2
        too_small, enough = (middle, enough) if link.replay(middle).loss_ratio > loss else (too_small, middle)
    return enough


def _warn_of_thin_evidence(trace: Any, replayed: Any, spacing: float | None) -> None:
    """`spacing` is the mean time between overflows that the targets ask for."""
    advice = "Capture for longer, or leave a margin."
    if spacing is not None and spacing * FIRM_EPISODES > trace.duration():
        message = (
            f"The target lies beyond what the trace can support: it asks for one overflow in {show_time(spacing)}, and "
            f"the trace lasts {show_time(trace.duration())}. The model extrapolates, and knows no burst longer than "
            f"those recorded. {advice}"
        )
    elif replayed.episodes < FIRM_EPISODES:
        seen = f"loses packets in only {replayed.episodes} episode{'s' * int(replayed.episodes > 1)}"
        message = (
            f"The target lies beyond what the trace can support: with this buffer it "
            f"{seen if replayed.episodes else 'loses no packet'}, and a firm figure needs {FIRM_EPISODES} episodes of "
            f"loss. The model extrapolates, and knows no burst longer than those recorded. {advice}"
        )
    else:
        message = ""
    if message:
        warnings.warn(message, stacklevel=1)
    if spacing is not None and replayed.episodes > 2 * trace.duration() / spacing + 2:
        warnings.warn(
            f"The trace itself overflows this buffer in {replayed.episodes:,} busy periods, one in "
            f"{show_time(trace.duration() / replayed.episodes)}, which is more often than the target allows.",
            stacklevel=1,
        )


def _draw_overflow(link: Link, buffer: int, horizon: float | None, target: float | None, ax: Any) -> None:
    buffers = traffic.spread(buffer)
    time = mj.time_to_overflow(link.queue(buffers))
    if horizon is None:
        mj.plot.against_buffer(buffers, time.mean(), ylabel="mean time to overflow (s)", target=target, ax=ax)
    else:
        label = f"chance of an overflow within {show_time(horizon)}"
        mj.plot.against_buffer(buffers, time.cdf(horizon), ylabel=label, target=target, ax=ax)
    traffic.mark(link, buffer, ax)
