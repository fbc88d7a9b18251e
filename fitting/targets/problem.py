"""Targets as a least-squares problem."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float
from scipy import optimize

import mmjax as mj
from fitting import inputs
from fitting.optimize.least_squares import Point, Points, Terms, cost, in_lanes
from fitting.optimize.parameters import Parameters, mean_rate
from fitting.results import Progress
from mmjax.numerics.checks import Numbers
from mmjax.numerics.compiling import tuned_jit

_WIDER_BANDS = (160, 640, 2560)
_LOG_RATES = np.log(10) * np.arange(-15, 17, 0.25)  # where the time scale is looked for
_UNDEFINED = 1e3  # the residual that a statistic out of float64's range counts as during that look
_ALL = slice(None)

Statistics = TypeVar("Statistics", Array, np.ndarray)


@dataclass(frozen=True, eq=False)
class Target:
    """A value that a statistic of the fitted model should have.

    Attributes:
        statistic: Maps an arrival model to an array, through any measure that JAX can differentiate.
        value: What it should be, of the same shape or one number for all entries. A positive entry is fitted on a log
            scale, a negative one relative to its size, and 0 absolutely.
        weight: Multiplies the residuals, of the same shape or one number. It matters only if not all targets can be
            met; an entry of weight 0 is ignored.
        name: Names the target in messages.
        stderr: The standard error of a measured value, of the same shape or one number. Without it the value is exact.

    >>> fitting.Target(lambda model: model.autocorrelation([1, 10]), [0.2, 0.05], name="correlation").value
    array([0.2 , 0.05])
    """

    statistic: Callable[[mj.ArrivalProcess], Numbers]
    value: Numbers
    weight: Numbers = 1.0
    name: str | None = None
    stderr: Numbers | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        if not callable(self.statistic):
            raise TypeError("statistic must be a function of the model, such as lambda model: model.rate().")
        value = inputs.numbers("value", self.value)
        weight = inputs.numbers("weight", self.weight)
        if not np.isfinite(value).all():
            raise ValueError(f"value must be finite, not {value}. For a huge mean, fit its log_mean().")
        if not np.all(np.isfinite(weight) & (weight >= 0)):
            raise ValueError(f"weight must be finite and not negative, not {weight}.")
        object.__setattr__(self, "value", value.copy())
        object.__setattr__(self, "weight", weight.copy())
        if self.stderr is not None:
            stderr = inputs.numbers("stderr", self.stderr)
            if not np.all(np.isfinite(stderr) & (stderr > 0)):
                raise ValueError(f"stderr must be finite and above 0, not {stderr}. For an exact value leave it out.")
            object.__setattr__(self, "stderr", stderr.copy())


class TargetProblem:
    """The residuals of the targets as a function of the parameters. Only the entries with a weight are `used`.

    Attributes:
        weights: Those of the used entries.
        noise: Their standard errors, in the unit of their residuals; 0 for an exact one.
    """

    def __init__(self, targets: Sequence[Target], parameters: Parameters) -> None:
        self.targets = targets
        self.parameters = parameters
        self._bands: list[int | None] = [None, *_WIDER_BANDS]
        self._program = tuned_jit()(jax.vmap(self._statistics))

        point = jax.ShapeDtypeStruct((int(parameters.free.sum()),), float)
        shapes = jax.eval_shape(lambda point: self._each(parameters.model(point)), point)
        entries = []
        self._labels: list[str] = []
        for index, (target, shape) in enumerate(zip(targets, shapes, strict=True)):
            name = target.name or f"targets[{index}]"
            if any(np.size(part) != 1 and np.shape(part) != shape.shape for part in (target.value, target.weight)):
                raise ValueError(
                    f"The statistic of {name} has shape {shape.shape}, but its value has shape "
                    f"{np.shape(target.value)} and its weight {np.shape(target.weight)}; each must match it or be "
                    "one number."
                )
            stderr = 0.0 if target.stderr is None else target.stderr
            if np.size(stderr) != 1 and np.shape(stderr) != shape.shape:
                raise ValueError(
                    f"The stderr of {name} must be one number, or have its statistic's shape {shape.shape}."
                )
            entries.append([np.resize(part, shape.size) for part in (target.value, target.weight, stderr)])
            self._labels += [name + (f", entry {i}," if shape.size > 1 else "") for i in range(shape.size)]
        self._values, self._weights, errors = np.hstack(entries)
        self._used = self._weights > 0
        if not self._used.any():
            raise ValueError("Every weight is 0, so there is nothing to fit.")
        self._on_log_scale = self._values > 0
        self._sizes = np.where(self._values == 0, 1.0, np.abs(self._values))
        self.weights = self._weights[self._used]
        self.noise = (errors / self._sizes)[self._used]

    def residuals(self, points: Points) -> Terms:
        with np.errstate(all="ignore"):
            return self._compare(np, self._values_at(points))

    def used(self, points: Points) -> Terms:
        return self.residuals(points)[:, self._used]

    def used_with_any_band(self, points: Points) -> Terms:
        """For a search that must not take a short band for the end of what the targets allow."""
        while np.isnan(residuals := self.used(points)).any():
            if not self.widen(points[np.isnan(residuals).any(axis=1).argmax()]):
                break
        return residuals

    def worst_miss(self, point: Point, scales: np.ndarray | float = 1.0) -> str:
        misses = np.abs(self.used(point[None])[0] / scales)
        entry = np.flatnonzero(self._used)[np.argmax(misses)]
        statistic = self._values_at(point[None])[0, entry]
        return f"in the nearest, {self._labels[entry]} is {statistic:.8g} and not {self._values[entry]:.8g}."

    def ranked(self, points: Points) -> Points:
        """Best first, with a wider band if none of them has every statistic."""
        while not np.isfinite(costs := cost(self.used(points) * self.weights)).any():
            if not self.widen(points[0]):
                self._each(self.parameters.model(points[0]))  # outside a trace a measure says what is wrong
                raise ValueError(
                    f"No start gives every statistic a finite value of its target's sign: {self.worst_miss(points[0])} "
                    "Check the statistic, or pass a model for which it works as initial."
                )
        return points[np.argsort(costs, kind="stable")]

    def widen(self, point: Point) -> bool:
        """Take the next band if the present one is why `point` has a NaN: outside a trace the band grows by itself."""
        missing = np.isnan(self._values_at(point[None])[0]) & self._used
        if len(self._bands) == 1 or not missing.any():
            return False
        try:
            if np.isnan(np.concatenate(self._each(self.parameters.model(point)), axis=None)[missing]).any():
                return False
        except ValueError:
            return False
        self._bands.pop(0)
        return True

    def log_time_scale(self) -> float:
        """The log of the rate at which one fixed, mildly bursty model is nearest the targets.

        It is found to ten digits, so that in another unit of time the fit takes the same steps.
        """
        phases = self.parameters.base.shape[-1]
        rates = np.stack([np.full((phases, phases), 0.02 / phases), np.diag(np.geomspace(0.5, 1.5, phases)) + 1e-3])
        rates *= self.parameters.free
        template = self.parameters.point(rates / mean_rate(rates))

        residuals = self.used(template + _LOG_RATES[:, None]) * self.weights / self.weights.max()
        costs = cost(np.where(np.isfinite(residuals), residuals, _UNDEFINED))
        ties = np.flatnonzero(costs <= costs.min() * (1 + 1e-9) + 1e-18)  # statistics with no unit leave the rate at 1
        best = ties[np.argmin(np.abs(_LOG_RATES[ties]))]
        defined = np.isfinite(residuals[best])

        # Where two grid points enclose a minimum, the slope's root is far sharper than the cost's lowest value.
        def slope(log_rate: float) -> float:
            before, here, after = self.used(template + log_rate + np.array([[-1e-3], [0], [1e-3]])) * self.weights
            return float(here[defined] @ (after - before)[defined])

        near = _LOG_RATES[best]
        here = slope(near)
        if len(ties) > 1 or not np.isfinite(here):
            return near
        far = near - np.sign(here) * (_LOG_RATES[1] - _LOG_RATES[0])
        for _ in range(8):
            there = slope(far)
            if there * here < 0:
                return optimize.brentq(
                    lambda log_rate: np.nan_to_num(slope(log_rate), nan=-here), near, far, xtol=1e-10
                )
            if np.isfinite(there):
                break
            far = (near + far) / 2
        return near

    def optimise(self, optimizer: optax.GradientTransformation, points: Points, count: int, steps: Progress) -> Points:
        """The best point on the way of each start under an optax optimiser."""
        optimizer = optax.with_extra_args_support(optimizer)

        def misfit(point: Array) -> Array:
            residuals = self._compare(jnp, self._statistics(point), self._used)
            return jnp.sum((residuals * self._weights[self._used]) ** 2) / 2

        def update(
            point: Array, state: optax.OptState, value: Array, slope: Array
        ) -> tuple[optax.Params, optax.OptState]:
            change, state = optimizer.update(slope, state, point, value=value, grad=slope, value_fn=misfit)
            return optax.apply_updates(point, change), state

        @jax.jit
        def step(points: Array, states: optax.OptState) -> tuple[Array, optax.OptState, Array]:
            values, pull = jax.vjp(jax.vmap(misfit), points)
            return *jax.vmap(update)(points, states, values, *pull(jnp.ones_like(values))), values

        current = jnp.asarray(points)
        states = jax.vmap(optimizer.init)(current)
        best = points.copy()
        lowest = np.full(len(points), np.inf)
        for _ in range(count):
            with self._band():
                following, states, values = step(current, states)
            better = np.asarray(values) < lowest
            best[better] = np.asarray(current)[better]
            lowest[better] = np.asarray(values)[better]
            current = following
            steps.step(lowest.min())
        return best

    def _values_at(self, points: Points) -> Float[np.ndarray, "points entries"]:
        with self._band():
            return in_lanes(self._program, points)

    def _band(self) -> AbstractContextManager[object]:
        return nullcontext() if self._bands[0] is None else mj.default_band(self._bands[0])

    def _each(self, model: mj.ArrivalProcess) -> list[Array]:
        results = [target.statistic(model) for target in self.targets]
        for index, result in enumerate(results):
            if hasattr(result, "mean") and not hasattr(result, "shape"):
                raise TypeError(
                    f"The statistic of targets[{index}] gives a distribution; take its mean(), std() or cdf(t)."
                )
            if np.issubdtype(jnp.asarray(result).dtype, np.complexfloating):
                raise TypeError(f"The statistic of targets[{index}] is complex; fit its real and imaginary parts.")
        return [jnp.asarray(result, float) for result in results]

    def _statistics(self, point: Float[Array, " parameters"]) -> Float[Array, " entries"]:
        return jnp.concatenate([result.ravel() for result in self._each(self.parameters.model(point))])

    def _compare(self, xp: ModuleType, statistics: Statistics, entries: np.ndarray | slice = _ALL) -> Statistics:
        """The residuals of `entries`, in NumPy or in JAX."""
        chosen = statistics[..., entries]
        logs = self._on_log_scale[entries]
        sizes = self._sizes[entries]
        log_ratios = xp.log(xp.where(logs, chosen, 1.0)) - np.log(sizes)
        return xp.where(logs, log_ratios, (chosen - self._values[entries]) / sizes)
