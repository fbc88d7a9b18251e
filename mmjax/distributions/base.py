"""The vocabulary that all distributions share, after `scipy.stats`."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from ..numerics import checks
from ..numerics.checks import Numbers
from ..numerics.frozen import Frozen
from ..numerics.idioms import variance
from ..numerics.inversion.problem import RTOL
from ..numerics.quantiles import Level
from ..solvers.time_domain import CDF, PDF, SF
from . import arguments


class Distribution(Frozen):
    """The distribution of a quantity X that a measure gives. Nothing is computed until a method is called.

    The axes of a method's result are the buffers, then the times, then its own argument; scalars add none.

    `rtol` is the relative error that a probability may have, from 1e-10 to below 1. A looser one is quicker where a
    transform is inverted, and changes nothing elsewhere. For a quantile it holds for the smaller tail there.

    >>> wait = mj.waiting_time(mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0)))
    >>> print(wait.sf(1.0).round(6), wait.isf(1e-100).round(3))
    0.18394 229.565
    """

    _max_order: ClassVar[int]
    _rarest_draw: ClassVar[float] = 2.0**-53

    def moment(self, k: int) -> Float[Array, "..."]:
        """E[X^k]; infinite where it does not exist."""
        return self._moment(checks.whole_number("k", k, 0, self._max_order))

    def mean(self) -> Float[Array, "..."]:
        """E[X]."""
        return self._moment(1)

    def var(self) -> Float[Array, "..."]:
        """The variance; infinite where it does not exist."""
        return variance(self.mean(), self._moment(2))

    def std(self) -> Float[Array, "..."]:
        """The standard deviation."""
        spread = self.var()
        # A constant has a standard deviation of 0, where the square root has no derivative.
        return jnp.where(spread == 0, 0, jnp.sqrt(jnp.where(spread == 0, 1, spread)))

    def cdf(self, x: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """P(X ≤ x)."""
        return self._at(CDF, "x", x, rtol)

    def sf(self, x: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """P(X > x), computed as such, so that a small tail keeps its digits."""
        return self._at(SF, "x", x, rtol)

    def logcdf(self, x: Numbers, **accuracy: Any) -> Float[Array, "..."]:
        """log P(X ≤ x), with its digits near 0 too. It takes the keywords of `cdf`, and is −inf where that is 0."""
        return _log_of_one_side(self.cdf, self.sf, x, accuracy)

    def logsf(self, x: Numbers, **accuracy: Any) -> Float[Array, "..."]:
        """log P(X > x), with its digits near 0 too. It takes the keywords of `sf`, and is −inf where that is 0.

        >>> print(mj.waiting_time(mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0))).logsf(100.0).round(6))
        -100.693147
        """
        return _log_of_one_side(self.sf, self.cdf, x, accuracy)

    def sample(self, key: Array, shape: int | Sequence[int] = (), **accuracy: Any) -> Float[Array, "..."]:
        """Independent draws, as the quantiles of uniform numbers. It takes the keywords of `quantile`.

        The axes of `shape` come last. Several buffers or times share the uniform numbers, so each has the right law,
        but together they are no path of the queue. For paths use `simulate`.

        >>> length = mj.queue_length(mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0), buffer=2))
        >>> length.sample(jax.random.key(0), (2, 3)).shape
        (2, 3)
        """
        sizes = [checks.whole_number("shape", size, 0) for size in (shape if isinstance(shape, Sequence) else [shape])]
        if math.prod(sizes) > arguments.MAX_POINTS:
            raise ValueError(f"shape asks for over {arguments.MAX_POINTS:,} draws, which is the limit. Ask in parts.")
        uniform = jax.random.uniform(key, sizes).clip(self._rarest_draw, 1 - self._rarest_draw)
        return self.quantile(uniform, **accuracy)

    def quantile(self, p: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """The smallest x with P(X ≤ x) ≥ p."""
        return self._reaching("p", p, rtol, is_tail=False)

    ppf = quantile

    def isf(self, q: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """The smallest x with P(X > x) ≤ q. Unlike `quantile(1 - q)`, it keeps its digits for a tiny q."""
        return self._reaching("q", q, rtol, is_tail=True)

    def median(self, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """The quantile at 1/2."""
        return self.quantile(0.5, rtol=rtol)

    def _at(self, kind: int, name: str, x: Numbers, rtol: ArrayLike) -> Array:
        points = checks.real_array(name, x)
        points = checks.guard(points, points == points, f"{name} must not be NaN.")
        tolerance = arguments.checked_rtol(rtol)
        return _marked(self._curve(points, kind, tolerance), tolerance)

    def _reaching(self, name: str, p: Numbers, rtol: ArrayLike, is_tail: bool) -> Array:
        chance = checks.probabilities(name, p)
        level = Level(chance, np.full(chance.shape, is_tail))  # type: ignore[arg-type]
        tolerance = arguments.checked_rtol(rtol)
        return _marked(self._quantile(level, tolerance), tolerance)

    # A distribution fills in these three hooks. Their arguments have been checked.

    def _moment(self, k: int) -> Array:
        raise NotImplementedError

    def _curve(self, x: Array, kind: int, rtol: Array) -> Array:
        raise NotImplementedError

    def _quantile(self, level: Level, rtol: Array) -> Array:
        raise NotImplementedError


class WithMasses(Distribution):
    """A distribution with a `pmf`."""

    def logpmf(self, x: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """log P(X = x); −inf where `pmf` is 0."""
        return _logarithm(self.pmf(x, rtol=rtol))  # type: ignore[attr-defined]


class Continuous(Distribution):
    """A distribution that has a density apart from its atoms."""

    def pdf(self, x: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """The density, without any atoms; where it jumps, its limit from the right."""
        return self._at(PDF, "x", x, rtol)

    def logpdf(self, x: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """The log of `pdf`; −inf where that is 0. The likelihood of an atom at 0, as of no wait, is `logcdf(0)`."""
        return _logarithm(self.pdf(x, rtol=rtol))

    def laplace(self, s: Numbers) -> Inexact[Array, "..."]:
        """The Laplace–Stieltjes transform E[e^{-sX}], at Re s ≥ 0 and at negative `s` as far as it converges."""
        return self._laplace(checks.number_array("s", s))

    def _laplace(self, s: Array) -> Array:
        raise NotImplementedError


class PassageTime(Continuous):
    """The time X until a queue first reaches some length. Its curves take a time `t`."""

    def cdf(self, t: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """P(X ≤ t)."""
        return self._at(CDF, "t", t, rtol)

    def sf(self, t: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """P(X > t), computed as such, so that a small tail keeps its digits."""
        return self._at(SF, "t", t, rtol)

    def pdf(self, t: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "..."]:
        """The density; where it jumps, its limit from the right."""
        return self._at(PDF, "t", t, rtol)


def _logarithm(probability: Array) -> Array:
    """At 0 it has the slope 0, so that a term which a likelihood masks out does not make its gradient NaN."""
    is_zero = probability <= 0
    return jnp.where(is_zero, -jnp.inf, jnp.log(jnp.where(is_zero, 1, probability)))


def _log_of_one_side(side: Callable[..., Array], other: Callable[..., Array], x: Numbers, accuracy: dict) -> Array:
    probability = side(x, **accuracy)
    is_large = probability > 0.5
    if not checks.is_traced(is_large) and not is_large.any():
        return _logarithm(probability)
    return jnp.where(is_large, jnp.log1p(-jnp.where(is_large, other(x, **accuracy), 0)), _logarithm(probability))


def _marked(values: Array, rtol: Array) -> Array:
    """NaN for a bad rtol under a trace, even where the solver had no use for it."""
    return checks.poison(values, ~jnp.isnan(rtol)) if checks.is_traced(rtol) else values
