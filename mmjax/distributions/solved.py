"""Distributions that a solver has left as a `Solution`: those of unlimited buffers, fluid queues and accumulations."""

from __future__ import annotations

from typing import ClassVar

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..numerics import checks
from ..numerics.checks import Numbers
from ..numerics.inversion.problem import RTOL
from ..numerics.quantiles import Level
from ..solvers.infinite.wait_transform import TransformedWait
from ..solvers.infinite.waits import PhaseTypeWait
from ..solvers.solution import Solution, evaluate
from ..solvers.time_domain import CDF, PDF, SF
from .arguments import MAX_POINTS
from .base import Continuous, Distribution, WithMasses


class Solved(Distribution):
    """A distribution whose methods run those of a `Solution`."""

    _solution: Solution
    # Whether the density is compiled apart from the cdf and the tail.
    _has_density: ClassVar[bool] = False

    @property
    def _max_order(self) -> int:  # type: ignore[override]
        return self._solution.max_order

    def var(self) -> Float[Array, "..."]:
        """The variance; infinite where it does not exist."""
        return evaluate(self._solution.variance)

    def _moment(self, k: int) -> Array:
        return evaluate(self._solution.moment, static=(k,))

    def _curve(self, x: Array, kind: int, rtol: Array) -> Array:
        _require_few(x)
        return evaluate(self._solution.prepared().curve, x, kind, rtol, static=(self._has_density and kind == PDF,))

    def _quantile(self, level: Level, rtol: Array) -> Array:
        _require_few(level.value)
        return evaluate(self._solution.prepared().quantile, level, rtol)


class Stationary(Solved):
    """A distribution in steady state."""

    def decay_rate(self) -> Float[Array, "..."]:
        """The limit of −log P(X > x) / x: 0 for a heavy tail, and infinite if X is bounded."""
        return evaluate(self._solution.decay_rate)


class StationaryAmount(Stationary, Continuous):
    """The distribution of an amount of work or fluid in steady state."""

    _has_density: ClassVar[bool] = True

    def _laplace(self, s: Array) -> Array:
        failure = "s must be finite, and its real part above minus decay_rate(), where the transform converges."
        may_be_left = bool(np.any(checks.known(s.real, -1.0) < 0))
        return evaluate(self._solution.laplace, s, static=(may_be_left,), failure=failure)


class UnlimitedWait(StationaryAmount):
    """The distribution of the wait, the sojourn or the workload in a queue with no buffer limit. See `waiting_time`."""

    @property
    def g(self) -> Float[Array, " m"]:
        """The distribution of the arrival phase while the server is idle."""
        if not isinstance(self._solution, PhaseTypeWait | TransformedWait):
            raise AttributeError("g does not support a queue with servers=, speeds= or patience=.")
        return self._solution.g


class UnlimitedQueueLength(Stationary, WithMasses):
    """The distribution of the number of packets N in a queue with no buffer limit. See `queue_length`."""

    def pmf(self, k: Numbers | None = None, *, rtol: ArrayLike = RTOL) -> Float[Array, "*k"]:
        """P(N = k)."""
        if k is None:
            raise ValueError(
                "With buffer=None the length has no largest value, so pmf needs k, such as jnp.arange(100)."
            )
        return self._at(PDF, "k", k, rtol)

    def cdf(self, k: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "*k"]:
        """P(N ≤ k)."""
        return self._at(CDF, "k", k, rtol)

    def sf(self, k: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "*k"]:
        """P(N > k), computed as such, so that a small tail keeps its digits."""
        return self._at(SF, "k", k, rtol)


def _require_few(points: Array) -> None:
    if points.size > MAX_POINTS:
        raise ValueError(f"The argument has {points.size:,} points, past the limit of {MAX_POINTS:,}. Ask in parts.")
