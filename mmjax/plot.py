"""Pictures of results. Each function draws on `ax`, or on a new figure, and returns the axes.

Further keyword arguments, such as `label` and `color`, go to matplotlib. It comes with the extra `plot`.
"""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

import mmjax

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes
    from numpy.typing import ArrayLike

__all__ = ["against_buffer", "distribution", "fit_against_trace", "heat_map"]

# No font draws these, and most would make an SVG file invalid. A line break stays.
_CONTROLS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]")


def __dir__() -> list[str]:
    return __all__


def against_buffer(
    buffers: ArrayLike,
    values: Any,
    *,
    ylabel: str | None = None,
    target: float | None = None,
    log: bool = True,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a measure against the buffer size.

    Args:
        buffers: The sizes.
        values: One number a size, drawn as a line; an `Estimate`, drawn with bars of two standard errors; or a
            `Replay`, whose loss ratio is drawn as points.
        ylabel: The name of the measure.
        target: A level to mark with a dashed line.
        log: Whether the measure's axis is logarithmic. Zeros are then left out.

    >>> replayed = mj.replay([0.0, 0.1, 0.1, 0.1, 5.0], 1.0, [1, 2, 4])
    >>> mj.plot.against_buffer([1, 2, 4], replayed, label="trace").get_ylabel()
    'loss ratio'
    """
    if hasattr(values, "loss_ratio"):
        values = values.loss_ratio
        ylabel = ylabel or "loss ratio"
        style = _points(style)
    ax = _curve(ax, "buffers", buffers, values, log, style)
    if target is not None:
        ax.axhline(target, color="0.4", linestyle="--", linewidth=1)
    return _finish(ax, buffers, "buffer (packets)", ylabel)


def distribution(
    measure: Any,
    points: ArrayLike | None = None,
    kind: Literal["sf", "cdf", "pdf", "pmf"] = "sf",
    *,
    xlabel: str | None = None,
    log: bool | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw the tail, the distribution function, the density or the probabilities of an exact or simulated measure.

    Args:
        measure: A distribution, such as `mj.queue_length(queue)`. Several buffers or times give one curve each, and
            `label` may then be a list.
        points: Where to evaluate it. By default from 0 to four standard deviations past the mean.
        kind: Which of its methods to draw.
        xlabel: The name of the quantity.
        log: Whether the vertical axis is logarithmic; by default it is for "sf" and "pmf".

    >>> length = mj.queue_length(mj.Queue(mj.Poisson(1.0), mj.Exponential(1.0), 3))
    >>> print(mj.plot.distribution(length, [0, 1, 2]).lines[0].get_ydata().round(6))
    [0.75 0.5  0.25]
    """
    names = {"sf": "P(X > x)", "cdf": "P(X ≤ x)", "pdf": "density", "pmf": "probability"}
    if kind not in names or not hasattr(measure, kind):
        offered = [name for name in names if hasattr(measure, name)]
        raise ValueError(f"kind must be one of {offered} for a {type(measure).__name__}, not {kind!r}.")
    if points is None:
        mean, spread = (getattr(x, "value", x) for x in (measure.mean(), measure.std()))
        end = float(np.max(mean + 4 * spread))
        if not 0 < end < np.inf:
            raise ValueError("The measure has no finite mean and variance to set the range by; give points.")
        whole = kind == "pmf" or (hasattr(measure, "pmf") and not isinstance(measure, mmjax.SimulatedDistribution))
        points = np.unique(np.linspace(0, end, 200).round()).astype(int) if whole else np.linspace(0, end, 61)[1:]
    if kind == "pmf":
        style = {"marker": ".", **style}
    log = kind in ("sf", "pmf") if log is None else log
    ax = _curve(ax, "points", points, getattr(measure, kind)(np.asarray(points)), log, style)
    return _finish(ax, points, xlabel or "x", names[kind])


def heat_map(
    data: xarray.DataArray,
    *,
    log: bool = True,
    contours: Sequence[float] = (),
    label: str | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a sweep over two axes, the first upwards. An axis in geometric steps is drawn logarithmic.

    Args:
        data: What `mj.sweep` gives. Of more axes select two with `.sel`; of a `Dataset` select one variable.
        log: Whether the colours are logarithmic. Cells that are NaN, or then not positive, are grey.
        contours: Values to draw labelled lines at, such as a target.
        label: The name of the measure, for the colour bar.

    >>> import xarray
    >>> data = xarray.DataArray([[1e-3, 1e-5], [1e-1, 1e-2]], coords={"load": [0.5, 0.8], "buffer": [10, 20]})
    >>> mj.plot.heat_map(data).get_ylabel()
    'load'
    """
    if not hasattr(data, "coords") or hasattr(data, "data_vars"):
        raise TypeError(f"data must be an xarray.DataArray, not {type(data).__name__}; of a Dataset pass data[name].")
    data = data.squeeze() if data.ndim > 2 else data
    if data.ndim != 2:
        raise ValueError(f"data must have two axes, but has {data.dims}; select the rest with data.sel(name=value).")
    ax = _axes(ax)
    (y, y_order), (x, x_order) = (_coordinate(data[name]) for name in data.dims)
    values = np.ma.masked_invalid(np.asarray(data, float)[np.ix_(y_order, x_order)])
    if log:
        values = np.ma.masked_less_equal(values, 0)
    if values.count() == 0:
        raise ValueError("data has no value that can be drawn; if none is positive, pass log=False.")
    edges = []
    for centres, name, scale, ticks in [
        (x, data.dims[1], ax.set_xscale, ax.set_xticks),
        (y, data.dims[0], ax.set_yscale, ax.set_yticks),
    ]:
        geometric = _is_geometric(centres)
        scale("log" if geometric else "linear")
        edges.append(np.exp(_edges(np.log(centres))) if geometric else _edges(centres))
        if data[name].dtype.kind not in "iuf":
            ticks(centres, [_text(item) for item in data[name].values])
    ax.set_facecolor("0.85")
    mesh = ax.pcolormesh(edges[0], edges[1], values, **{"norm": "log" if log else None, **style})
    ax.figure.colorbar(mesh, ax=ax, label=_drawable(label) or _text(data.name or ""))
    if len(contours):
        scaled = np.ma.log10 if log else np.asarray
        levels = dict(zip(scaled(sorted(contours)).tolist(), sorted(contours), strict=True))
        lines = ax.contour(x, y, scaled(values), list(levels), colors="white", linestyles="solid", linewidths=1)
        ax.clabel(lines, fmt={level: f"{value:g}" for level, value in levels.items()})
    ax.set(xlabel=_text(data.dims[1]), ylabel=_text(data.dims[0]))
    return ax


def fit_against_trace(
    model: Any,
    trace: Any,
    *,
    loads: Sequence[float] = (0.5, 0.65, 0.8),
    buffers: Sequence[int] | None = None,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Draw a model's loss ratio against the buffer as lines, and the trace's own as points, one colour a load.

    Hollow points rest on fewer than ten busy periods with a loss, and so are rough.

    Args:
        model: An arrival model, or a fit.
        trace: Gaps, which are served in constant time, or a `Trace`, whose sizes then set the service times.
        loads: Loads of the link, by the trace's own rate.
        buffers: Sizes; by default up to where the trace's losses end at the highest load, or 1,000.

    >>> gaps = np.random.default_rng(0).exponential(1.0, 1000)
    >>> mj.plot.fit_against_trace(mj.Poisson(1.0), gaps, loads=[0.8], buffers=[2, 4]).get_title()
    'model (lines) and trace (points)'
    """
    model = getattr(model, "model", model)
    gaps = np.asarray(getattr(trace, "gaps", trace), float)
    sizes = getattr(trace, "sizes", None)
    if not isinstance(trace, mmjax.Trace):
        trace = mmjax.Trace(gaps, sizes, len(gaps), "gaps")
    mean_size = 1.0 if sizes is None else np.mean(sizes)
    shape = 1.0 if sizes is None else sizes / mean_size
    law = mmjax.Deterministic(1.0) if sizes is None else trace.service(link=8 * mean_size)
    if buffers is None:
        tried = np.unique(np.geomspace(2, 1000, 28).round().astype(int))
        lost = np.asarray(mmjax.replay(gaps, shape * max(loads) * gaps.mean(), tried).lost)
        buffers = tried[: max(np.count_nonzero(lost) + 1, 4)].tolist()
    ax = _axes(ax)
    places = np.asarray(buffers)
    lowest = 1.0
    for load in loads:
        replayed = mmjax.replay(gaps, shape * load * gaps.mean(), places)
        loss = mmjax.loss_ratio(mmjax.Queue(model, law.with_mean(load * gaps.mean()), buffers))
        against_buffer(places, loss, ylabel="loss ratio", ax=ax, **{"label": f"load {load:g}", **style})
        seen = np.asarray(replayed.loss_ratio)
        color = ax.lines[-1].get_color()
        firm = np.asarray(replayed.episodes) >= 10
        for chosen, face in [(firm, color), (~firm & (seen > 0), "none")]:
            ax.plot(places[chosen], seen[chosen], "o", color=color, markerfacecolor=face, markersize=4)
        lowest = min(lowest, seen.min(initial=1, where=seen > 0))
    ax.set(xscale="log", ylim=(min(lowest, 1e-2) / 30, 1), title="model (lines) and trace (points)")
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is not None:
        return ax
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError("Plots need matplotlib: pip install matplotlib") from error
    return plt.subplots(layout="constrained")[1]


def _points(style: dict[str, Any]) -> dict[str, Any]:
    from matplotlib import cbook, lines

    return {"marker": "o", "markersize": 4, "linestyle": "none", **cbook.normalize_kwargs(style, lines.Line2D)}


def _curve(ax: Axes | None, name: str, x: ArrayLike, values: Any, log: bool, style: dict[str, Any]) -> Axes:
    if hasattr(values, "laplace") or hasattr(values, "cdf"):
        raise TypeError("values must be numbers, not a distribution; pass its .mean(), for instance.")
    estimated = hasattr(values, "standard_error")
    x = np.atleast_1d(np.asarray(x))
    y = np.atleast_1d(np.asarray(values.value if estimated else values, float))
    if x.ndim != 1 or y.shape[-1] != len(x):
        raise ValueError(f"{name} has shape {x.shape} and the values {y.shape}; their last axes must match.")
    ax = _axes(ax)
    y = (np.where(y > 0, y, np.nan) if log else y).reshape(-1, len(x))
    style = {name: _drawable(value) if name == "label" else value for name, value in style.items()}
    lines = ax.plot(x, y.T, **(_points(style) if estimated else style))
    if estimated:
        for line, row, error in zip(lines, y, np.reshape(values.standard_error, y.shape), strict=True):
            ax.errorbar(x, row, 2 * error, fmt="none", ecolor=line.get_color(), elinewidth=1)
    if log:
        ax.set_yscale("log")
    return ax


def _finish(ax: Axes, x: ArrayLike, xlabel: str, ylabel: str | None) -> Axes:
    if np.asarray(x).dtype.kind in "iu" and ax.get_xscale() == "linear":
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(ax.get_xlabel() if xlabel == "x" and ax.get_xlabel() else _drawable(xlabel))
    ax.set_ylabel(_drawable(ylabel) or ax.get_ylabel())
    ax.grid(True, alpha=0.3)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def _coordinate(values: xarray.DataArray) -> tuple[np.ndarray, np.ndarray]:
    """Rising positions of the cells along an axis, and the order of the data that goes with them."""
    positions = np.asarray(values, float) if values.dtype.kind in "iuf" else np.arange(float(len(values)))
    return np.sort(positions), np.argsort(positions)


def _is_geometric(centres: np.ndarray) -> bool:
    if len(centres) < 3 or centres[0] <= 0:
        return False
    steps = np.diff(centres)
    ratios = np.diff(np.log(centres))
    return bool(ratios.std() / ratios.mean() < 0.5 * steps.std() / steps.mean())


def _edges(centres: np.ndarray) -> np.ndarray:
    if len(centres) == 1:
        return centres + np.array([-0.5, 0.5])
    middles = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middles[0]], middles, [2 * centres[-1] - middles[-1]]])


def _text(name: object) -> str:
    """A name from the user's data, which matplotlib must not read as mathematics."""
    return _drawable(str(name)).replace("$", r"\$")


def _drawable(label: Any) -> Any:
    """A label, or a list of them, with its control characters spelled out."""
    if np.iterable(label) and not isinstance(label, str):
        return [_drawable(each) for each in label]
    return None if label is None else _CONTROLS.sub(lambda match: ascii(match[0])[1:-1], str(label))
