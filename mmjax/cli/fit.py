"""`mmjax fit`: a model of a trace, with its losses beside the trace's own."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import numpy as np

import fitting
import mmjax as mj

from ..files.storage import write_model
from . import traffic
from .console import Report, progress

_LOADS = [0.5, 0.65, 0.8]
_BUFFERS = [5, 20, 80, 320]


def answer(
    files: Sequence[Path],
    output: Path | None,
    method: str,
    family: str,
    link: float | None,
    load: float | None,
    packet_size: float | None,
    phases: int,
    seed: int | None,
    reading: dict[str, Any],
) -> Report:
    source = traffic.read_traffic(files, packet_size, reading)
    if source.trace is None:
        raise click.UsageError(f"{files[0]} holds a model already; fit needs a trace.")
    mean_service = traffic.mean_service(source, link, load)
    load = mean_service and mean_service * source.rate()
    if method == "overflow":
        source, fit = traffic.fit_losses(source, load, phases, seed)
    else:
        progress(f"Fitting {phases} phase{'s' * (phases > 1)} to {len(source.trace.gaps):,} gaps")
        fit = fitting.fit_likelihood(source.trace.gaps, family=family, **traffic.fit_options(phases, seed))
        source = replace(source, model=fit.model)
    if output is not None:
        write_model(fit.model, output, source.sizes)

    report = Report()
    source.describe(report)
    report.data |= {"method": method, "converged": bool(fit.converged), "message": fit.message}
    report.row("Fit", fit.message)
    if method == "likelihood":
        report.data["log_likelihood"] = fit.log_likelihood
        report.row("Log-likelihood", f"{fit.log_likelihood:.2f}")
    report.data |= {"D0": fit.model.D0.tolist(), "D1": fit.model.D1.tolist(), "output": output and str(output)}
    report.row("Saved", str(output or "nowhere; add -o model.json"))
    loads = _LOADS if load is None else [load]
    _compare(report, source, loads)
    report.draw = lambda ax: mj.plot.fit_against_trace(
        fit.model, source.trace, loads=np.round(loads, 3).tolist(), ax=ax
    )
    return report


def _compare(report: Report, source: traffic.Traffic, loads: list[float]) -> None:
    progress("Comparing the model with the trace")
    report.lines += ["", f"{'Load':>6}{'Buffer':>8}{'Loss, model':>14}{'Loss, trace':>14}{'Episodes':>10}"]
    rows = report.data["losses"] = []
    for load in loads:
        link = traffic.connect(source, None, load)
        replayed = link.replay(_BUFFERS)
        columns = (link.loss_ratio(_BUFFERS), replayed.loss_ratio, replayed.episodes)
        for buffer, model, trace, episodes in zip(_BUFFERS, *(column.tolist() for column in columns), strict=True):
            rows.append({"load": load, "buffer": buffer, "model": model, "trace": trace, "episodes": episodes})
            report.lines.append(f"{load:>6.3g}{buffer:>8}{model:>14.3g}{trace:>14.3g}{episodes:>10,}")
