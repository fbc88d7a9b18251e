"""The time from an arrival at the empty queue until the queue is empty again."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ..distributions import arguments
from ..distributions.base import PassageTime, WithMasses
from ..distributions.finite import inverting
from ..models.base import checked
from ..models.queue import Queue
from ..models.service import laws
from ..numerics import checks
from ..numerics.checks import Numbers
from ..numerics.compiling import tuned_jit
from ..numerics.idioms import inherit_nan, variance
from ..numerics.inversion.problem import RTOL
from ..numerics.quantiles import Level
from ..solvers import busy_curves, time_domain
from ..solvers.driver import Method, solved
from ..solvers.infinite.busy_period import MAX_ORDER
from ..solvers.time_domain import PDF

_MOMENT_FAILURE = (
    "The moments are out of reach in float64: the busy periods of these buffers, or the time scales of this queue, "
    "lie too many orders of magnitude apart. Ask for one buffer at a time, or for a lower moment."
)


def busy_period(queue: Queue, *, band: int | None = None) -> BusyPeriod:
    """The distribution of the time from an arrival at the empty queue until it is empty again, in steady state.

    Every busy period counts once, whatever its length.

    Args:
        queue: a queue with a finite buffer, with several, or with no limit and a load below 1.
        band: for a finite buffer, how many batches in one service to allow for; see `default_band`.

    >>> print(mj.busy_period(mj.Queue(mj.Poisson(1.0), mj.Exponential(2.0), buffer=[1, 2, 3])).mean().round(9))
    [0.5   0.75  0.875]
    """
    arguments.require_queue(queue, "busy_period")
    return BusyPeriod(arguments.stable_queue(queue) if queue.buffer is None else queue, arguments.checked_band(band))


class BusyPeriod(PassageTime, WithMasses):
    """The distribution of a busy period B in steady state. See `busy_period`. Moments go up to the 8th.

    It has a `pdf` or, where the service times are constant or discrete, a `pmf`.
    """

    queue: Queue
    band: int | None
    _static = ("band",)
    _max_order: ClassVar[int] = MAX_ORDER

    def var(self) -> Float[Array, "*buffers"]:
        """The variance of B."""
        return variance(*self._mean_and_moment(2))

    def pdf(self, t: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "*buffers_t"]:
        """The density of B. With `Deterministic` or `Discrete` service it has none; see `pmf`."""
        if laws.is_atomic(self.queue.service):
            raise TypeError("With this service law a busy period takes only sums of its times: use pmf, not pdf.")
        return self._at(PDF, "t", t, rtol)

    def pmf(self, t: Numbers, *, rtol: ArrayLike = RTOL) -> Float[Array, "*buffers_t"]:
        """P(B = t), for `Deterministic` service, or `Discrete` service whose times share a step."""
        if not laws.is_atomic(self.queue.service):
            raise TypeError("With this service law a busy period has a density: use pdf, not pmf.")
        return self._at(PDF, "t", t, rtol)

    def _mean_and_moment(self, k: int) -> tuple[Array, Array]:
        # The second and the third moment are mostly wanted together, and share one compilation.
        return self._solve(Method(busy_curves.moments, failure=_MOMENT_FAILURE), k, static=(3 if k == 2 else k,))

    def _moment(self, k: int) -> Array:
        mean, moment = self._mean_and_moment(max(k, 1))
        return moment if k else inherit_nan(1, jnp.minimum(mean, 1))

    def _laplace(self, s: Array) -> Array:
        failure = "s must be finite with Re s ≥ 0, or real and above minus the rate at which P(B > t) decays."
        return self._solve(Method(busy_curves.laplace, headroom=time_domain.HEADROOM, failure=failure), s)

    def _curve(self, x: Array, kind: int, rtol: Array) -> Array:
        return self._solve(inverting(Method(busy_curves.curve)), x, kind, rtol)

    def _quantile(self, level: Level, rtol: Array) -> Array:
        return self._solve(inverting(Method(busy_curves.quantile)), level, rtol)

    def _solve(self, method: Method, *args: object, static: tuple[int, ...] = ()) -> Any:
        if self.queue.buffer is not None:
            return solved(method._replace(by_levels=True), self.queue, *args, static=static, band=self.band)
        return checks.answered(_without_limit(method.kernel, static, self.queue, *args), method.failure)


@tuned_jit(0, 1)
def _without_limit(kernel: Callable, static: tuple[int, ...], queue: Queue, *args: object) -> object:
    value = kernel(checked(queue), *args, *static)[0]
    return jax.tree.map(lambda x: checks.poison(x[0], ~jnp.isnan(x[0])), value)
