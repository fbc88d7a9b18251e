"""Overflow periods, from the moment the buffer fills to the next departure: their length, losses and last phase."""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..distributions import arguments, lattice
from ..distributions.finite import Conditions, DurationDistribution, FiniteDistribution, conditions
from ..distributions.lattice import Lattice
from ..models.buffers import Packets
from ..models.queue import Queue
from ..numerics import checks, quantiles
from ..numerics.checks import Numbers
from ..numerics.quantiles import Level
from ..solvers.driver import Method, widened
from ..solvers.finite import overflow_periods

MAX_INDEX = 10**18

# How many losses are told apart, tried in turn. Under a trace there is only the first, or the band if that is more.
_RANGES = (128, 1024, 8192)
_TOO_MANY = (
    f"This needs the probabilities of more than {_RANGES[-1]:,} losses in one period, which is the limit. "
    "Under a heavy tail ask for mean, pmf, cdf or sf."
)


def overflow_period(
    queue: Queue,
    index: int | None = None,
    start: ArrayLike = 0,
    phase: Numbers | None = None,
    *,
    band: int | None = None,
) -> OverflowPeriod:
    """The distribution of the length of a spell with a full buffer, which ends at the next departure.

    `index` counts the spells from 1, and None is their limit. A batch that fills an empty buffer begins a spell of a
    whole service, and so does a `start` at the buffer size. `start`, `phase` and `band` are as in `time_to_overflow`.

    >>> print(mj.overflow_period(mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0), buffer=3)).mean().round(9))
    0.5
    """
    arguments.require_finite(queue, "overflow_period")
    given, index = _of_period(conditions(queue, start, phase, band), index)
    return OverflowPeriod(*given, overflow_periods.spell, index)


class OverflowPeriod(DurationDistribution):
    """The distribution of the length of a spell with a full buffer. See `overflow_period`."""


def _of_period(given: Conditions, index: int | None) -> tuple[Conditions, int | None]:
    """The conditions and the checked index. The limit does not depend on the start, so one program serves all."""
    if index is None:
        return given._replace(start=Packets(0)), None
    return given, checks.whole_number("index", index, 1, MAX_INDEX)


def consecutive_losses(
    queue: Queue,
    index: int | None = None,
    start: ArrayLike = 0,
    phase: Numbers | None = None,
    *,
    band: int | None = None,
) -> ConsecutiveLosses:
    """The distribution of the number of packets lost in one overflow period, which may be none.

    Of the batch that fills the buffer, the packets that do not fit count as losses of that period. The arguments
    are those of `overflow_period`.

    >>> print(mj.consecutive_losses(mj.Queue(mj.Poisson(1.0), mj.Exponential(1.0), buffer=3)).pmf([0, 1, 2]).round(9))
    [0.5   0.25  0.125]
    """
    arguments.require_finite(queue, "consecutive_losses")
    given, index = _of_period(conditions(queue, start, phase, band), index)
    return ConsecutiveLosses(*given, index)


class ConsecutiveLosses(FiniteDistribution, Lattice):
    """The distribution of the packets lost in one overflow period. See `consecutive_losses`.

    `sf(n)` is, for instance, the chance that n redundant packets cannot mend a burst. Moments go up to the 12th.
    """

    index: int | None
    _static = (*FiniteDistribution._static, "index")
    _max_order: ClassVar[int] = 12

    def _moment(self, k: int) -> Array:
        if k == 1:
            return self._solve(Method(overflow_periods.mean_losses, whole_services=True), static=(self.index,))

        def read(masses: Array) -> tuple[Array, Array]:
            moment = lattice.moment(masses, (float(k), 0.0))
            infinite = jnp.isinf(self.queue.service.moment(k))
            enough = masses[..., -1] * (2.0 * masses.shape[-1]) ** k <= 1e-10 * moment
            return moment + jnp.where(infinite, np.inf, 0), enough | infinite

        return self._read(read)

    def _curve(self, x: Array, kind: int, rtol: Array) -> Array:
        n = checks.known(x, np.zeros(1))
        largest = float(n.max(initial=0, where=n < np.inf))
        if largest >= _RANGES[-1]:
            raise ValueError(f"n must be below {_RANGES[-1]:,}, but got {largest:g}.")

        def read(masses: Array) -> tuple[Array, Array]:
            return lattice.curve(masses, (x, kind)), jnp.asarray((x < masses.shape[-1] - 1) | (x == np.inf))

        return self._read(read, largest)

    def _quantile(self, level: Level, rtol: Array) -> Array:
        def read(masses: Array) -> tuple[Array, Array]:
            n = quantiles.discrete(masses, level, np.inf)
            return n, n != masses.shape[-1] - 1

        return self._read(read)

    def _read(self, read: Callable[[Array], tuple[Array, Array]], least: float = 0) -> Array:
        """`read` gives its result from the masses, of which the last is their tail, and whether they sufficed."""
        method = Method(overflow_periods.loss_masses, whole_services=True)

        def attempt(count: int) -> tuple[Array, Array]:
            value, enough = read(self._solve(method, static=(self.index, max(count, self.band or 0))))
            return checks.poison(value, enough), ~enough

        return widened(attempt, [count for count in _RANGES if count > least], _TOO_MANY)


def overflow_phase_matrix(
    queue: Queue, start: ArrayLike = 0, *, band: int | None = None
) -> Float[Array, "*buffers m m"]:
    """Entry [i, j] is the chance that the first overflow period ends in arrival phase j, from phase i and `start`.

    With `start` one below the buffer size it is the transition matrix from one period's end to the next.

    >>> traffic = mj.MMPP([[-0.4, 0.4], [0.1, -0.1]], [1.5, 0.3])
    >>> print(mj.overflow_phase_matrix(mj.Queue(traffic, mj.Exponential(1.0), buffer=1)).round(4))
    [[0.6222 0.3778]
     [0.2056 0.7944]]
    """
    arguments.require_finite(queue, "overflow_phase_matrix")
    return conditions(queue, start, band=band).solved(Method(overflow_periods.phase_matrix, whole_services=True))
