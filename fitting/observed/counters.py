"""The likelihood of a device's counters, for counts of any size.

An interval takes one of m + m² courses: the phase stays at i throughout, or it leaves i and ends at j. In the first
case the count is Poisson. In the second it gets the law with its first three cumulants, which the series

    E[(1 + u)^N; course] = exp(T (Q + u D1))

gives at a cost that does not depend on N. The courses then form a hidden Markov chain from interval to interval.
Arrays of courses have the shape (m, 1 + m): the first phase, and then staying or the last phase.

The packets, the peak and the drops of an interval are taken as independent given its course. What dependence is left
between them, and between intervals, is measured afterwards and widens the fit's region.

The peak is below k unless the queue reaches k, which is an event of the phase (`queues.reaching`). So is the first
drop of a cluster, as reaching one place more than the buffer. Clusters are geometric, with the mean that gives the
exact loss ratio. That makes the variance of the drops approximate, so it has a factor of its own, fitted near 1.
"""

import math
from functools import partial

import numpy as np
from jaxtyping import Float
from scipy import linalg, special

from fitting.observed import queues
from fitting.observed.observations import Counters
from fitting.optimize.least_squares import Terms, in_lanes
from fitting.optimize.parameters import Rates, generator, mean_rate, stationary_phases

_LEVELS = 64
_FLOOR = 1e-6  # about the chance of an entry that the model cannot explain
_ROUNDING = 1e-13
_VARIANCE_ERROR = 0.3  # of the drops, as a logarithm
_ENTRIES_AT_ONCE = 2**20
_PACKETS_A_PEAK = 20

Matrices = Float[np.ndarray, "models m m"]
ByCourse = Float[np.ndarray, "models m courses"]
Logs = Float[np.ndarray, "intervals models m courses"]

TINY = 1e-300


class CounterLikelihood:
    """One surprise for each interval and column, and then a residual for the factor on the drops' variance."""

    def __init__(self, counters: Counters) -> None:
        self.counters = counters
        self._packets = np.asarray(counters.packets)
        missing = np.full(len(self._packets), np.nan)
        peaks = missing if counters.peaks is None else np.asarray(counters.peaks)
        drops = missing if counters.drops is None else np.asarray(counters.drops)
        self._drops = drops
        self._lost = np.flatnonzero(drops > 0)
        self.extras = int(self._lost.size > 0)
        self.counts = self._packets[~np.isnan(self._packets)]

        # A drop counts as a peak of one more than the buffer. Each peak lies from one level to below another.
        full = counters.buffer or np.inf
        lowest = np.where(drops > 0, full + 1, np.nan_to_num(peaks))
        above = np.where(peaks < full, peaks + 1, np.where(drops == 0, full + 1, np.inf))
        levels = np.setdiff1d([lowest, above], [0, np.inf])
        self._levels = levels[np.linspace(0, len(levels) - 1, _LEVELS).round().astype(int)] if levels.size else levels
        edges = np.concatenate([[0], self._levels, [np.inf]])
        self._between = np.searchsorted(edges, lowest, "right") - 1, np.searchsorted(edges, above)

        highest = np.where(np.isnan(peaks), np.sign(drops), peaks)
        columns = {"packets": self._packets, "peaks or drops": highest, "drops": np.where(drops > 0, drops, np.nan)}
        self._columns = {name: column for name, column in columns.items() if not np.isnan(column).all()}
        # A normal law with the column's own spread would have a mean surprise of 1/2 above this.
        usual = [np.log1p(math.sqrt(2 * math.pi) * np.nanstd(x)) * ~np.isnan(x) for x in self._columns.values()]
        self.usual = np.transpose(usual)
        self.is_residual = np.arange(self.usual.size + self.extras) >= self.usual.size

    def terms(self, rates: Rates, extras: Float[np.ndarray, "models extras"]) -> Terms:
        pieces = math.ceil(rates.size * self._packets.size / _ENTRIES_AT_ONCE)
        parts = np.array_split(np.arange(len(rates)), min(pieces, len(rates)))
        with np.errstate(all="ignore"):
            surprises = np.concatenate([self._surprises(rates[part], extras[part]) for part in parts])
        of_factor = 2 * np.sign(extras) * np.sqrt(np.log1p((extras / _VARIANCE_ERROR) ** 2 / 3))  # Student's t, 3
        return np.hstack([(surprises - self.usual).reshape(len(rates), -1), of_factor])

    def inflation(self, slopes: Float[np.ndarray, "terms parameters"]) -> float:
        """The variance of the whole score over what it would be if its terms were independent, in the mean direction.

        That is the sandwich of a composite likelihood (Varin, Reid and Firth 2011), with the weights of Newey and
        West (1987) on the covariances of nearby intervals.
        """
        scores = slopes[: self.usual.size].reshape(*self.usual.shape, -1)
        scores = scores - scores.mean(axis=0)
        directions, singular, _ = np.linalg.svd(scores.reshape(self.usual.size, -1), full_matrices=False)
        by_interval = directions[:, singular > 1].reshape(*self.usual.shape, int(np.sum(singular > 1))).sum(axis=1)
        lags = round(len(scores) ** (1 / 3))
        sums = np.cumsum(np.pad(by_interval, ((lags, lags - 1), (0, 0))), axis=0)
        windows = sums[lags:] - sums[:-lags]
        return max(np.sum(windows**2) / lags / max(by_interval.shape[1], 1), 1.0)

    def doubts(self, terms: Float[np.ndarray, " terms"]) -> list[str]:
        found = []
        totals = terms[: self.usual.size].reshape(self.usual.shape).sum(axis=0)
        for (name, column), total in zip(self._columns.items(), totals, strict=True):
            if total > 10 + 0.7 * np.sum(~np.isnan(column)):
                found.append(
                    f"The model does not explain the {name}, so its intervals are too narrow. Check service and "
                    "buffer, and that the traffic is steady, or try more phases."
                )
        peaks = self.counters.peaks
        if peaks is not None and np.nanmean(self._packets) < _PACKETS_A_PEAK * np.median(np.nan_to_num(peaks)):
            found.append(
                f"An interval holds fewer than {_PACKETS_A_PEAK} times as many packets as its peak, which makes the "
                "law of the peaks rough. Join intervals: add their packets and drops, and take their highest peak."
            )
        return found

    def _surprises(self, rates: Rates, extras: np.ndarray) -> Float[np.ndarray, "models intervals columns"]:
        interval = self.counters.interval
        Q = generator(rates * interval)
        chances, mean, excess, third = cumulants(Q, [rates[:, 1] * interval], 3)
        counts, places = np.unique(self._packets, return_inverse=True)
        skew = np.where(excess > 0, third / (2 * excess), 0.0)
        of_counts = log_pmf(np.nan_to_num(counts)[:, None, None, None], mean, excess, skew)
        columns = [np.where(np.isnan(counts)[:, None, None, None], 0.0, of_counts)[places]]
        if self._levels.size:
            program = partial(queues.reaching, queues.bound_of(int(self._levels[-1])), self.counters.service)
            nu, avoiding = in_lanes(partial(program, self._levels.astype(int), interval), rates)
            below = _below(Q, chances, nu * interval, avoiding)
            columns.append(self._of_peaks(Q, nu * interval, below))
            if self._lost.size:
                columns.append(self._of_drops(rates, nu[:, -1] * interval, 1 - below[-1], np.exp(extras)))
        return _by_forward_recursion(Q, chances, columns)

    def _of_peaks(self, Q: Matrices, nu: Float[np.ndarray, "models levels m"], below: np.ndarray) -> Logs:
        lower, upper = self._between
        below = np.concatenate([np.zeros_like(below[:1]), below, np.ones_like(below[:1])])
        # Far from the data the floor still slopes towards them, by the mean number of times that a level is reached.
        reached = np.pad(np.einsum("sli,si->ls", nu, stationary_phases(Q)), ((1, 1), (0, 0)), constant_values=1)
        floor = _FLOOR * np.minimum(reached[lower], 1) / np.maximum(reached[upper], 1)
        return np.log(np.maximum(below[upper] - below[lower] - _ROUNDING, 0) + floor[..., None, None])

    def _of_drops(
        self, rates: Rates, nu: Float[np.ndarray, "models m"], any_lost: ByCourse, factor: np.ndarray
    ) -> Logs:
        """The law of the drops, given that there are some."""
        counters = self.counters
        assert counters.buffer is not None
        program = partial(queues.loss_ratios, queues.bound_of(counters.buffer), counters.service, counters.buffer)
        rates, ratios = rates * counters.interval, in_lanes(program, rates)
        Q = generator(rates)
        clusters = np.sum(stationary_phases(Q) * nu, axis=1, keepdims=True)
        size = np.maximum((ratios * mean_rate(rates))[:, None] / clusters, 1.0)
        lost = size * nu
        # In a lasting overload the clusters merge, and the drops vary only as the arrivals and the services do.
        free = 2 * rates[:, 1].sum(axis=2)
        variance = lost * (2 * size - 1) / np.sqrt(np.hypot(1, (lost * (2 * size - 1) / free) ** 2))
        eye = np.eye(Q.shape[-1])
        _, mean, variance = cumulants(Q, [lost[:, None] * eye, variance[:, None] * eye / 2], 2)
        is_rare = mean < 1e-6 * size[..., None]
        any_lost = np.maximum(any_lost, TINY)
        more = np.maximum(np.where(is_rare, size[..., None], mean / any_lost) - 1, 1e-6)
        spread = np.where(is_rare, more * (more + 1), (variance + mean**2) / any_lost - (more + 1) ** 2)
        excess = np.maximum(spread * factor[..., None] - more, 0)

        drops = self._drops[self._lost, None, None, None]
        floor = np.log(_FLOOR / np.maximum(drops, 1)) - np.abs(np.log(drops / (more + 1)))
        logs = np.zeros((len(self._drops), *mean.shape))
        logs[self._lost] = np.logaddexp(log_pmf(np.maximum(drops - 1, 0), more, excess, excess / more), floor)
        return logs


def _below(
    Q: Matrices, chances: ByCourse, nu: Float[np.ndarray, "models levels m"], avoiding: np.ndarray
) -> Float[np.ndarray, "levels models m courses"]:
    """The chance that the queue stays below each level, given the course."""
    staying = np.exp(-nu.swapaxes(0, 1))[..., None]
    moved = avoiding.swapaxes(0, 1) - staying * chances[..., :1] * np.eye(Q.shape[-1])
    return np.clip(np.concatenate([staying, moved / np.maximum(chances[..., 1:], TINY)], axis=3), 0, 1)


def cumulants(Q: Matrices, series: list[Matrices], order: int) -> list[ByCourse]:
    """The chance of each course of exp(Q + u series[0] + u² series[1] ...), and its cumulants in u up to the third."""
    models, m, _ = Q.shape
    # Taking the mean out beforehand keeps the cumulants of a huge count from cancelling.
    mean = np.einsum("si,sij->s", stationary_phases(Q), series[0])[:, None, None]
    unit = 1 + np.abs(series[0]).max(axis=(1, 2), keepdims=True)
    blocks = [Q, series[0] - mean * np.eye(m), *series[1:]]
    whole = np.zeros((models, order + 1, 2, m, order + 1, 2, m))
    for power, block in enumerate(blocks):
        block = block / unit**power
        for row in range(order + 1 - power):
            whole[:, row, 0, :, row + power, 0] = block * np.eye(m)
            whole[:, row, 0, :, row + power, 1] = block * (1 - np.eye(m))
            whole[:, row, 1, :, row + power, 1] = block
    size = 2 * m * (order + 1)
    moved = linalg.expm(np.nan_to_num(whole).reshape(models, size, size)).reshape(whole.shape)[:, 0, 0, :, :, 1]
    chance = np.maximum(moved[:, :, 0], TINY)
    first, second, third = (moved[:, :, min(k, order)] / chance * special.factorial(k) for k in (1, 2, 3))
    central = [mean / unit + first, second - first**2, third - 3 * first * second + 2 * first**3]

    stays = [np.diagonal(block, axis1=1, axis2=2)[..., None] for block in [Q, *series, 0 * Q, 0 * Q]]
    chances = np.concatenate([np.exp(stays[0]), chance], axis=2)
    return [chances / chances.sum(axis=2, keepdims=True)] + [
        np.concatenate([stays[k] * special.factorial(k), central[k - 1] * unit**k], axis=2) for k in range(1, order + 1)
    ]


def log_pmf(n: np.ndarray, mean: np.ndarray, excess: np.ndarray, skew: np.ndarray) -> np.ndarray:
    """log P(N = n) for a Poisson count whose own mean has a shifted gamma law (Delaporte), at any real n ≥ 0.

    That law has the variance `excess` and the scale `skew`, which may be negative. So log E[(1 + u)^N] is
    mean u − excess (log(1 − skew u) + skew u) / skew², and its saddle point (Daniels 1954) is the root of a quadratic.
    Stirling's factors make the result exact for a Poisson count. A count that varies less is a Poisson one in smaller
    units.
    """
    mean = np.maximum(mean, TINY)
    unit = np.clip(1 + excess / mean, 1e-3, 1.0)
    if np.any(unit < 1 - 1e-9):
        return log_pmf(n / unit, mean / unit, np.maximum(excess, 0), skew) - np.log(unit) * np.minimum(n, 1)
    excess = np.maximum(excess, TINY)
    a = excess - mean * skew
    b = mean + excess + (n - mean) * skew
    root = np.sqrt(np.maximum(b**2 + 4 * a * (n - mean), 0))
    u = np.maximum(np.where(b > 0, 2 * (n - mean) / (b + root), (root - b) / (2 * a)), np.where(n > 0, 1e-15, 0) - 1)
    x = np.minimum(skew * u, 1 - 1e-15)
    shape = np.where(np.abs(x) < 1e-4, 1 / 2 + x / 3 + x**2 / 4, -(np.log1p(-x) + x) / x**2)
    exponent = mean * u + excess * u * u * shape - special.xlog1py(n, u)
    spread = excess * ((1 + u) / (1 - x)) ** 2 / (n + 1 / 6)
    of_gamma = np.log1p(skew**2 / (6 * excess)) * spread / (1 + spread)
    return exponent + _stirling(n) - (np.log1p(spread) + of_gamma) / 2


def _stirling(n: np.ndarray) -> np.ndarray:
    """log(nⁿ e⁻ⁿ / n!)."""
    exact = special.xlogy(n, n) - n - special.gammaln(n + 1)
    return np.where(n < 1000, exact, -np.log(2 * np.pi * (n + 1 / 6)) / 2)


def _by_forward_recursion(
    Q: Matrices, chances: ByCourse, columns: list[Logs]
) -> Float[np.ndarray, "models intervals columns"]:
    """−log P(an entry | all earlier intervals, and the earlier columns of its own), by the forward recursion.

    `columns` holds the log of each entry's probability given the course.
    """
    joint = np.log(np.maximum(chances, TINY)) + np.cumsum(columns, axis=0)
    largest = joint.max(axis=(3, 4))
    joint = np.exp(joint - largest[..., None, None]) + TINY
    steps = joint[-1, ..., 1:] + joint[-1, ..., :1] * np.eye(Q.shape[-1])
    phases = np.empty(steps.shape[:-1])
    phase = stationary_phases(Q)
    for index, step in enumerate(steps):
        phases[index] = phase
        phase = (phase[:, None] @ step)[:, 0]
        phase /= phase.sum(axis=1, keepdims=True)
    so_far = largest + np.log(np.sum(phases * joint.sum(axis=4), axis=3))
    return -np.diff(so_far, axis=0, prepend=0).T
