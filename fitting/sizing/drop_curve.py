"""The rising drop curve that minimises an objective.

A curve is written as 1 − p_n = Π_{i ≤ n} (1 − u_i), which rises for all u from 0 to 1 and can be exactly 0 or 1.
L-BFGS-B then needs only bounds. The objective need not be convex in u, so the search starts from several curves.
"""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float
from scipy import optimize

import mmjax as mj
from fitting import inputs
from fitting.results import FitWarning
from mmjax.models.base import require_type
from mmjax.models.queue import EVERY_OPTION

Curve = Float[np.ndarray, " buffer"]
# From a curve to the objective and its gradient.
Evaluate = Callable[[Curve], tuple[Array, Array]]

_STEPS_TRIED = 32
_STARTS_FOLLOWED = 3
_SCOUTING = 30  # steps from each of those, after which only the best goes on


class TunedDrop(NamedTuple):
    """The result of `tune_drop`.

    Attributes:
        drop: The curve. Entries past the first 1 are 1.
        queue: The queue with that curve.
        value: The objective there.
    """

    drop: Float[Array, " buffer"]
    queue: mj.Queue
    value: float


def tune_drop(queue: mj.Queue, objective: Callable[[mj.Queue], ArrayLike], *, max_steps: int = 1000) -> TunedDrop:
    """The rising `drop` curve that minimises `objective(queue)`, by its gradient.

    The minimum is a local one. It is no worse than tail drop, than the queue's own curve if that rises, or than any
    of the steps and straight lines from which the search picks its starts.

    Args:
        queue: A queue with one whole buffer size. All but its `drop` is kept.
        objective: From a queue to one number, built from any measures that support `drop`, and from `queue.drop`.
        max_steps: The most steps of the final descent. A search that runs out of them gives a `FitWarning`.

    >>> queue = mj.Queue(mj.Poisson(0.9), mj.Exponential(1.0), buffer=6)
    >>> cost = lambda q: 10 * mj.loss_ratio(q) + mj.queue_length(q).mean()
    >>> print(fitting.tune_drop(queue, cost).drop.round(3))
    [0. 0. 0. 0. 1. 1.]
    """
    require_type("queue", queue, mj.Queue, "a Queue(arrivals, service, buffer)")
    if inputs.traced(queue):
        raise TypeError(
            "queue is traced, but tune_drop makes decisions as it goes: call it outside jit, vmap and grad."
        )
    if not isinstance(queue.buffer, int):
        raise ValueError(f"queue must have one whole buffer size, the curve's length, but has buffer={queue.buffer}.")
    if isinstance(queue.drop, dict):
        raise ValueError("tune_drop does not support a queue with drop= by class. It tunes one curve for all packets.")
    if not callable(objective):
        raise TypeError(f"objective must be a function from a queue to a number, not {type(objective).__name__}.")
    max_steps = inputs.whole("max_steps", max_steps, 1, 10**6)

    def with_drop(drop: ArrayLike) -> mj.Queue:
        options = {name: getattr(queue, name) for name in EVERY_OPTION if name != "drop"}
        return mj.Queue(queue.arrivals, queue.service, queue.buffer, drop=drop, **options)

    def cost(drop: ArrayLike) -> Array:
        value = jnp.asarray(objective(with_drop(drop)), float)
        if value.ndim:
            raise ValueError(f"objective must give one number, but gives the shape {value.shape}. Sum or weigh them.")
        return value

    evaluate: Evaluate = jax.jit(jax.value_and_grad(cost))
    if np.isnan(evaluate(np.zeros(queue.buffer))[0]):
        evaluate = jax.value_and_grad(cost)  # outside `jit`, a measure can widen its band

    starts = [(float(evaluate(curve)[0]), curve) for curve in _first_curves(queue.buffer, queue.drop)]
    starts = sorted((start for start in starts if np.isfinite(start[0])), key=lambda start: start[0])
    if not starts:
        raise ValueError("objective is NaN or infinite for every curve tried. Call it on the queue to see why.")
    scouted = [
        _descend(evaluate, curve, value, min(max_steps, _SCOUTING)) for value, curve in starts[:_STARTS_FOLLOWED]
    ]
    value, curve, _ = min(scouted, key=lambda end: end[0])
    value, curve, finished = _descend(evaluate, curve, value, max_steps)
    if not finished:
        warnings.warn(f"The curve was still improving after max_steps={max_steps}; raise it.", FitWarning, stacklevel=2)
    return TunedDrop(jnp.asarray(curve), with_drop(curve), value)


def _first_curves(buffer: int, own: Array | None) -> list[Curve]:
    """Steps, the last of which is tail drop; straight lines; and the queue's own curve, made to rise."""
    lengths = np.arange(buffer)
    limits = np.unique(np.geomspace(1, buffer, _STEPS_TRIED).round()) if buffer > _STEPS_TRIED else lengths + 1
    curves = [1.0 * (lengths >= limit) for limit in limits]
    for low, top in ((0, 0.1), (0, 1), (buffer / 4, 1), (buffer / 2, 1)):
        curves.append(np.asarray(mj.linear_drop(buffer, low, buffer, top)))
    return curves if own is None else [np.maximum.accumulate(np.asarray(own)), *curves]


def _descend(evaluate: Evaluate, start: Curve, first_value: float, max_steps: int) -> tuple[float, Curve, bool]:
    """The lowest value met, its curve, and whether the search came to an end."""
    best = (first_value, start)
    unit = abs(first_value) or 1.0

    def of_rises(u: Curve) -> tuple[float, Curve]:
        nonlocal best
        passing = np.cumprod(1 - u)
        value, slope = map(np.array, evaluate(1 - passing))
        if np.isfinite(value) and value < best[0]:
            best = (float(value), 1 - passing)
        if not (np.isfinite(value) and np.isfinite(slope).all()):
            return first_value / unit + 1, np.zeros_like(u)  # sends the line search back
        # The chain rule, from the top down, without dividing by a 1 − u that may be 0.
        for n in reversed(range(len(u) - 1)):
            slope[n] += (1 - u[n + 1]) * slope[n + 1]
        return value / unit, np.append(1, passing[:-1]) * slope / unit

    below = np.append(1, 1 - start[:-1])
    # Past the first 1 the rises make no difference. At 1/2, they let that entry come down to a smooth curve.
    rises = np.where(below > 0, 1 - (1 - start) / np.where(below > 0, below, 1), 0.5)
    options = {"maxiter": max_steps, "maxfun": 20 * max_steps, "ftol": 1e-11, "gtol": 1e-10, "maxcor": 30}
    result = optimize.minimize(
        of_rises, rises, jac=True, method="L-BFGS-B", bounds=optimize.Bounds(0, 1), options=options
    )
    return *best, result.nit < max_steps
