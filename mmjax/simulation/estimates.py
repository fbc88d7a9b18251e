"""Estimates and their standard errors, from independent runs."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from numpy.typing import ArrayLike

# What is due at exactly t, a departure or an atom of constant service, has happened by t in spite of rounding.
JUST_AFTER = 1 + 1e-11


class Estimate(NamedTuple):
    """A simulated `value` and its `standard_error`, as arrays of one shape."""

    value: Float[np.ndarray, "*shape"]
    standard_error: Float[np.ndarray, "*shape"]


class Observations(NamedTuple):
    """Weighted values. Those of one run may depend on each other; those of different runs do not."""

    run: Int[np.ndarray, " n"]
    value: Float[np.ndarray, " n"]
    weight: Float[np.ndarray, " n"]

    def are_too_few(self) -> bool:
        return int(np.count_nonzero(np.bincount(self.run, self.weight))) < 2

    def average(self, values: np.ndarray, runs: int) -> tuple[float, float]:
        """The ratio of sums over all runs, and its standard error by the delta method."""
        totals = np.bincount(self.run, self.weight * values, runs)
        weights = np.bincount(self.run, self.weight, runs)
        mean = totals.sum() / weights.sum()
        return mean, np.std(totals - mean * weights, ddof=1) * np.sqrt(runs) / weights.sum()

    def fraction(self, values: np.ndarray, runs: int) -> tuple[float, float]:
        """As `average`, but what was never seen is not declared impossible: the error is at least one observation."""
        mean, error = self.average(values, runs)
        return mean, max(error, 1 / len(values))

    def quantile(self, p: float, runs: int) -> tuple[float, float]:
        """The sample's quantile, and a quarter of the way between those at p ± 2 standard errors (Woodruff 1952).

        The error is infinite where the sample does not reach far enough into the upper tail to bound it.
        """
        order = np.argsort(self.value)
        order = order[self.weight[order] > 0]
        below = np.cumsum(self.weight[order])

        def at(level: float) -> float:
            return self.value[order[np.searchsorted(below, level * below[-1])]]

        x = at(p)
        # The error of the cdf is that on the less certain side of any atom at x.
        margin = 2 * max(self.fraction(side, runs)[1] for side in (self.value < x, self.value <= x))
        low = at(p - margin) if p > margin else 0.0
        high = at(p + margin) if p + margin < 1 else np.inf
        return x, (high - low) / 4


class SimulatedDistribution:
    """What a `Simulation` saw of one quantity. Every method returns an `Estimate`.

    The axes are those of the exact measures: buffers, then times or slots, then the method's own argument.
    """

    def __init__(self, cells: Sequence[Observations], shape: tuple[int, ...], runs: int) -> None:
        self._cells = cells
        self._shape = shape
        self._runs = runs

    def __repr__(self) -> str:
        value, error = self.mean()
        return f"SimulatedDistribution(mean={value}, standard_error={error}, runs={self._runs})"

    def mean(self) -> Estimate:
        """E[X]."""
        return self.moment(1)

    def moment(self, k: ArrayLike) -> Estimate:
        """E[X^k]."""
        return self._each("k", k, lambda cell, k: cell.average(cell.value**k, self._runs))

    def var(self) -> Estimate:
        """The variance."""

        def spread(cell: Observations, _: float) -> tuple[float, float]:
            return cell.average((cell.value - np.average(cell.value, weights=cell.weight)) ** 2, self._runs)

        return self._each("", 0, spread)

    def std(self) -> Estimate:
        """The standard deviation."""
        variance, error = self.var()
        return Estimate(np.sqrt(variance), error / (2 * np.sqrt(np.where(variance > 0, variance, 1))))

    def cdf(self, x: ArrayLike) -> Estimate:
        """P(X ≤ x)."""
        return self._each("x", x, lambda cell, x: cell.fraction(cell.value <= x * JUST_AFTER, self._runs))

    def sf(self, x: ArrayLike) -> Estimate:
        """P(X > x)."""
        return self._each("x", x, lambda cell, x: cell.fraction(cell.value > x * JUST_AFTER, self._runs))

    def pmf(self, k: ArrayLike) -> Estimate:
        """P(X = k), for a count."""
        return self._each("k", k, lambda cell, k: cell.fraction(cell.value == k, self._runs))

    def quantile(self, p: ArrayLike) -> Estimate:
        """The smallest x with P(X ≤ x) ≥ p. Its error is infinite if too little was seen above it."""
        return self._each("p", _probabilities("p", p), lambda cell, p: cell.quantile(p, self._runs))

    ppf = quantile

    def isf(self, q: ArrayLike) -> Estimate:
        """The smallest x with P(X > x) ≤ q."""
        return self.quantile(1 - _probabilities("q", q))

    def median(self) -> Estimate:
        """The quantile at 1/2."""
        return self.quantile(0.5)

    def laplace(self, s: ArrayLike) -> Estimate:
        """E[exp(−sX)], for real s."""
        return self._each("s", s, lambda cell, s: cell.average(np.exp(-s * cell.value), self._runs))

    def _each(
        self, name: str, argument: ArrayLike, estimate: Callable[[Observations, float], tuple[float, float]]
    ) -> Estimate:
        points = np.asarray(argument)
        if points.dtype.kind not in "iuf" or np.isnan(points).any():
            raise ValueError(f"{name} must be real numbers, not {argument!r}.")
        unknown = [(np.nan, np.inf)] * points.size  # as in a slot without traffic
        pairs = np.array(
            [unknown if cell.are_too_few() else [estimate(cell, x) for x in points.ravel()] for cell in self._cells]
        )
        pairs = pairs.reshape(*self._shape, *points.shape, 2)
        return Estimate(pairs[..., 0][()], pairs[..., 1][()])


def _probabilities(name: str, argument: ArrayLike) -> np.ndarray:
    p = np.asarray(argument)
    if p.dtype.kind not in "iuf" or not ((p >= 0) & (p <= 1)).all():
        raise ValueError(f"{name} must be probabilities from 0 to 1, not {argument!r}.")
    return p
