"""`mmjax fit`: a model of a trace or of counters, and what it loses."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import click
import numpy as np

import fitting
import mmjax as mj

from ..files.storage import write_model
from . import pictures
from .commands import Arguments
from .console import Report, in_flags, is_quiet, progress
from .station import Station, connect
from .traffic import Traffic, read_traffic
from .units import CONFIDENCE, show_count

_LOADS = [0.5, 0.65, 0.8]
_BUFFERS = [5, 20, 80, 320]
_PHASES_BY_LIKELIHOOD = 5


def answer(given: Arguments) -> Report:
    traffic = read_traffic(given)
    if traffic.model is not None:
        raise click.UsageError(f"{given.files[0]} holds a model already; fit needs a trace.")
    station = None if given.link is None and given.load is None else connect(traffic, given)
    load = given.load or (station.load() if station else None)
    if given.counters:
        traffic = station.with_model(given).traffic if station else traffic.fitted_to_counters(given, None, None)
    elif given.method == "overflow":
        traffic = traffic.fitted_to_losses(load, given)
    else:
        traffic = _fitted_to_gaps(traffic, given)
    fit, output = traffic.fit, given.output
    assert fit is not None
    if output is not None:
        write_model(fit.model, output, traffic.sizes)

    report = Report()
    traffic.describe(report)
    traffic.describe_model(report)
    method = "counters" if given.counters else given.method
    report.data |= {"method": method, "converged": bool(fit.converged), "message": fit.message}
    report.row("Fit", in_flags(fit.message))
    if isinstance(fit, fitting.LikelihoodFit):
        report.data["log_likelihood"] = fit.log_likelihood
        report.row("Log-likelihood", f"{fit.log_likelihood:.2f}")
    D = np.asarray(fit.model.D).tolist()
    report.data |= {"D0": D[0], "D1": D[1], "D": D, "output": output and str(output)}
    report.row("Saved", str(output or "nowhere; add -o model.json"))
    loads = _LOADS if load is None else [load]
    stations = [Station(traffic, load / traffic.rate()) for load in loads]
    if given.counters:
        _add_intervals(report, stations)
        report.draw = partial(pictures.draw, stations[-1], _BUFFERS[-2], given)
        return report
    _compare(report, stations, loads)
    trace = traffic.on_the_wire()
    report.draw = lambda ax: mj.plot.fit_against_trace(fit.model, trace, loads=np.round(loads, 3).tolist(), ax=ax)
    return report


def _fitted_to_gaps(traffic: Traffic, given: Arguments) -> Traffic:
    trace = traffic.trace
    assert trace is not None
    traffic.require_steady_clock("no model can be fitted")
    phases = given.phases or _PHASES_BY_LIKELIHOOD
    progress(f"Fitting {show_count(phases, 'phase')} to {len(trace.gaps):,} gaps")
    fit = fitting.fit_likelihood(trace.gaps, phases, given.family, key=given.seed, progress=not is_quiet())
    sizes = None if trace.sizes is None else trace.service(link=8)  # at 8 bit/s a byte takes a second
    return replace(traffic, model=fit.model, sizes=sizes or traffic.sizes, fit=fit)


def _add_intervals(report: Report, stations: list[Station]) -> None:
    progress("Finding the losses that the counters allow")
    report.lines += ["", f"{'Load':>6}{'Buffer':>8}{'Loss, model':>14}   {CONFIDENCE:.0%} interval"]
    rows = report.data["losses"] = []
    for station in stations:
        for buffer, model, low, high in zip(_BUFFERS, *station.predict(mj.loss_ratio, _BUFFERS), strict=True):
            rows.append({"load": station.load(), "buffer": buffer, "model": model, "low": low, "high": high})
            report.lines.append(f"{station.load():>6.3g}{buffer:>8}{model:>14.3g}   {low:.2g} to {min(high, 1):.2g}")


def _compare(report: Report, stations: list[Station], loads: list[float]) -> None:
    progress("Comparing the model with the trace")
    report.lines += ["", f"{'Load':>6}{'Buffer':>8}{'Loss, model':>14}{'Loss, trace':>14}{'Episodes':>10}"]
    rows = report.data["losses"] = []
    with stations[-1].suitable_band():  # that of the highest load
        for load, station in zip(loads, stations, strict=True):
            replayed = station.replay(_BUFFERS)
            columns = (mj.loss_ratio(station.queue(_BUFFERS)), replayed.loss_ratio, replayed.episodes)
            for buffer, model, trace, episodes in zip(_BUFFERS, *(column.tolist() for column in columns), strict=True):
                rows.append({"load": load, "buffer": buffer, "model": model, "trace": trace, "episodes": episodes})
                report.lines.append(f"{load:>6.3g}{buffer:>8}{model:>14.3g}{trace:>14.3g}{episodes:>10,}")
