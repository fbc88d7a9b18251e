"""A measure against the buffer, around the buffer that a command is about."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

import mmjax as mj

from .commands import Arguments
from .station import Measure, Station
from .units import CONFIDENCE, show_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_INTERVALS_IN_A_BAND = 9  # each takes a search of its own


def draw(station: Station, buffer: int, given: Arguments, ax: Axes) -> None:
    """The loss ratio, unless the targets are only of overflows."""
    buffers = np.unique(np.linspace(station.servers, max(1.5 * buffer, station.servers + 3), 40).round().astype(int))
    curve = partial(mj.plot.against_buffer, target=given.loss or given.probability or given.mean_time, ax=ax)
    label, measure = _measure(given)
    if station.traffic.model is not None:
        with station.suitable_band():
            values = np.asarray(measure(station.queue(buffers.tolist())))
        curve(buffers, values, ylabel=label, label="model")
        if not station.why_no_interval():
            _draw_band(station, measure, buffers, values, ax)
    if measure is mj.loss_ratio and station.traffic.trace is not None:
        curve(buffers, station.replay(buffers.tolist()), label="trace")
    ax.axvline(buffer, color="0.4", linestyle=":", linewidth=1)
    ax.set_title(f"{buffer:,} packets at load {station.load():.3g}")


def _measure(given: Arguments) -> tuple[str, Measure]:
    if given.loss is None and (horizon := given.horizon) is not None and given.probability is not None:
        return f"chance of an overflow within {show_time(horizon)}", lambda q: mj.time_to_overflow(q).cdf(horizon)
    if given.loss is None and given.mean_time is not None:
        return "mean time to overflow (s)", lambda q: mj.time_to_overflow(q).mean()
    return "loss ratio", mj.loss_ratio


def _draw_band(station: Station, measure: Measure, buffers: np.ndarray, values: np.ndarray, ax: Axes) -> None:
    """The interval at a few buffers. Between them its ratio to the curve is interpolated."""
    shares = np.linspace(0, 1, _INTERVALS_IN_A_BAND) ** 1.5  # closer at small buffers, where the band bends most
    few = np.unique(buffers[np.rint(shares * (len(buffers) - 1)).astype(int)])
    middle, *ends = np.log(np.clip(station.predict(measure, few.tolist()), 1e-100, 1e100))
    low, high = (values * np.exp(np.interp(buffers, few, end - middle)) for end in ends)
    ax.set_ylim(ax.get_ylim())  # an end may be 0 or infinite
    ax.fill_between(buffers, low, high, alpha=0.25, linewidth=0, label=f"{CONFIDENCE:.0%} interval")
    ax.legend()
