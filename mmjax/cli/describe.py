"""`mmjax describe`: what a trace holds, and how bursty it is."""

import math
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import click
import numpy as np
from jaxtyping import Float, Real

from fitting.profile import DAY, HOUR, arrival_times, counted, has_daily_profile

from ..files.matrices import holds_model
from ..files.packets.filters import Share
from ..files.packets.options import Options
from ..files.trace import Trace, read_with_contents
from .commands import Arguments
from .console import Report, printable, progress
from .units import show_bytes, show_count, show_number, show_rate, show_time

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LISTED = 5
_LISTED_IN_JSON = 20
_LONGEST_NAME = 90
_FEWEST_WINDOWS = 10
_MOST_SCALES = 9
_BARS = 200
_FEWEST_HOURS = 4
_LONGEST_BAR = 40


class _Scale(NamedTuple):
    """The traffic in successive windows of one length.

    Attributes:
        peak_to_mean: The fullest window's bytes over the mean; its packets, if there are no sizes.
        dispersion: The variance of a window's packets over their mean, which is 1 for Poisson traffic.
    """

    seconds: float
    peak_to_mean: float
    dispersion: float


def answer(given: Arguments) -> Report:
    (path,) = given.files
    if holds_model(path):
        raise click.UsageError(f"{path} holds a model; describe needs a trace. Try mmjax analyze.")
    progress(f"Reading {path}")
    trace, contents = read_with_contents(path, Options(**given.reading, described=True))
    report = Report()
    _add_totals(report, trace)
    for name, shares in contents._asdict().items():
        _add_shares(report, name, shares, trace.packets)
    times = arrival_times(trace, trace.clock or 0.0)
    scales = _scales(times, trace.sizes)
    _add_scales(report, scales)
    _add_hours(report, trace)
    report.draw = partial(_draw, path.name, trace, times, scales)
    return report


def _add_totals(report: Report, trace: Trace) -> None:
    report.data |= {"packets": trace.packets, "seconds": trace.duration(), "packets_per_second": trace.rate()}
    report.data |= dict.fromkeys(["bytes", "bits_per_second", "sizes", "durations"])
    report.row("Trace", f"{trace.packets:,} packets in {show_time(trace.duration())}")
    rate = f"{show_number(trace.rate())} packets/s"
    if trace.sizes is not None:
        bit_rate = 8 * float(trace.sizes.mean()) * trace.rate()
        report.data |= {"bytes": int(trace.sizes.sum()), "bits_per_second": bit_rate}
        rate += f", {show_rate(bit_rate)}, {show_bytes(trace.sizes.sum())} in all"
    report.row("Traffic", rate if trace.duration() else "all at one time")
    for name, values, show in [("sizes", trace.sizes, show_bytes), ("durations", trace.durations, show_time)]:
        if values is not None:
            known = values[~np.isnan(values)]
            figures = {"min": known.min(), "median": np.median(known), "mean": known.mean(), "max": known.max()}
            report.data[name] = {key: float(value) for key, value in figures.items()}
            report.row(name.title(), ", ".join(f"{key} {show(value)}" for key, value in report.data[name].items()))
    report.data["without_duration"] = None if trace.durations is None else int(np.isnan(trace.durations).sum())
    if report.data["without_duration"]:
        report.row("", f"unknown for {show_count(report.data['without_duration'], 'request')}")
    report.data["jumps"] = [{"packet": jump.packet, "at": jump.at, "seconds": jump.length} for jump in trace.jumps]


def _add_shares(report: Report, title: str, shares: list[Share], packets: int) -> None:
    in_json = shares[:_LISTED_IN_JSON]
    report.data[title] = [{**share.names, "packets": share.packets, "bytes": share.bytes} for share in in_json]
    if not shares or (title == "interfaces" and len(shares) == 1):
        return
    report.lines += ["", f"{'Packets':>12}{'Share':>8}{'Bytes':>11}  {title.title()}"]
    for share in shares[:_LISTED]:
        volume = "" if share.bytes is None else show_bytes(share.bytes)
        name = " -> ".join(name[:_LONGEST_NAME] for name in share.names.values())
        report.lines.append(f"{share.packets:>12,}{share.packets / packets:>8.1%}{volume:>11}  {name}")
    if len(shares) > _LISTED:
        report.lines.append(f"{'':33}and {len(shares) - _LISTED:,} more")


def _scales(times: Float[np.ndarray, " packets"], sizes: Real[np.ndarray, " packets"] | None) -> list[_Scale]:
    """Windows of powers of ten, from about the mean gap to a tenth of the trace. The last, partial one is left out."""
    span = times[-1] - times[0]
    if span <= 0:
        return []
    longest = math.floor(math.log10(span / _FEWEST_WINDOWS))
    shortest = max(math.floor(math.log10(span / len(times))), longest + 1 - _MOST_SCALES)
    scales = []
    for power in range(shortest, longest + 1):
        # The nudge keeps a packet that is on an edge, but for rounding, in the later window.
        window = np.floor((times - times[0]) / 10.0**power + 1e-6)
        windows = window[-1]
        firsts = np.flatnonzero(np.diff(window, prepend=-1))  # of the windows that are not empty
        counts = np.diff(firsts).astype(float)
        volumes = counts if sizes is None or not sizes[: firsts[-1]].any() else np.add.reduceat(sizes, firsts)[:-1]
        dispersion = (counts**2).sum() / counts.sum() - counts.sum() / windows
        scales.append(_Scale(10.0**power, float(volumes.max() * windows / volumes.sum()), float(dispersion)))
    return scales


def _add_scales(report: Report, scales: list[_Scale]) -> None:
    report.data["burstiness"] = [scale._asdict() for scale in scales]
    if scales:
        report.lines += ["", f"{'Window':>12}{'Peak / mean':>14}{'Dispersion':>13}  (1 for Poisson traffic)"]
    for seconds, peak, dispersion in scales:
        report.lines.append(f"{show_time(seconds):>12}{show_number(peak):>14}{show_number(dispersion):>13}")


def _add_hours(report: Report, trace: Trace) -> None:
    """The rate in each hour of the day, over all days."""
    report.data |= {"packets_per_second_by_hour": None, "daily_profile": has_daily_profile(trace)}
    if trace.duration() < _FEWEST_HOURS * HOUR:
        return
    _, packets, watched = counted(trace, HOUR, DAY)
    rates = packets / np.where(watched > 0, watched, np.nan)
    report.data["packets_per_second_by_hour"] = rates.tolist()
    verdict = "  (the rate follows the time of day)" * report.data["daily_profile"]
    report.lines += ["", f"{'Hour':>12}{'Packets/s':>14}{verdict}"]
    for hour in np.flatnonzero(watched):
        bar = "#" * round(_LONGEST_BAR * rates[hour] / np.nanmax(rates))
        report.lines.append(f"{f'{hour:02}:00':>12}{show_number(rates[hour]):>14}  {bar}".rstrip())


def _draw(name: str, trace: Trace, times: Float[np.ndarray, " packets"], scales: list[_Scale], ax: "Axes") -> None:
    sizes = trace.sizes
    figure = ax.figure
    ax.remove()
    figure.suptitle(printable(name), parse_math=False, usetex=False)
    panels = figure.subplot_mosaic([["rate", "rate"], ["scales", "scales" if sizes is None else "sizes"]])
    volumes, edges = np.histogram(times, _BARS, weights=None if sizes is None else 8e-6 * sizes)
    panels["rate"].stairs(volumes / np.diff(edges), edges, fill=True)
    panels["rate"].set(xlabel="time (s)", ylabel="packets/s" if sizes is None else "Mbit/s")
    if scales:
        seconds, peaks, dispersions = zip(*scales, strict=True)
        panels["scales"].loglog(seconds, peaks, "o-", label="peak / mean")
        panels["scales"].loglog(seconds, dispersions, "s-", label="dispersion")
        panels["scales"].legend()
    panels["scales"].set(xlabel="window (s)")
    if sizes is not None:
        panels["sizes"].hist(sizes, 40)
        panels["sizes"].set(xlabel="size (bytes)", ylabel="packets")
