"""The distributions of a finite queue: what they share, durations, and the time until an event."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact, Int

from ..models.arrivals.classes import class_index
from ..models.buffers import Packets
from ..models.queue import EVERY_OPTION, Queue
from ..models.schedule import Schedule
from ..numerics import checks
from ..numerics.checks import Numbers, known
from ..numerics.idioms import inherit_nan
from ..numerics.quantiles import Level
from ..solvers import durations, time_domain
from ..solvers.band import TOO_LIGHT
from ..solvers.buffer_axis import geometric, linear
from ..solvers.driver import Method, solved
from ..solvers.families.family import FiniteQueue
from ..solvers.finite import moments, overflow_time
from ..solvers.schedules import readings
from ..solvers.schedules.solve import solved_schedule
from . import arguments
from .base import Continuous, Distribution, PassageTime

_NO_MOMENT = "This moment comes from further out in the service law's tail than is resolved. Ask for a lower one."
_NO_MEAN = "The mean is infinite, as when the buffer can never fill, or beyond float64, where only log_mean goes on"


class Conditions(NamedTuple):
    """The fields of a `FiniteDistribution`."""

    queue: Queue | Schedule
    start: Packets
    phase: Float[Array, " m"] | None
    band: int | None
    own: int | None  # the class that it is of

    def solved(self, method: Method, *args: object, static: tuple[Hashable, ...] = ()) -> Any:
        queue, start, phase, band, own = self
        solve: Callable[..., Any] = solved_schedule if isinstance(queue, Schedule) else solved
        return solve(method, queue, *args, static=static, band=band, start=start.value, phase=phase, own=own)


def conditions(
    model: Queue | Schedule,
    start: ArrayLike = 0,
    phase: Numbers | None = None,
    band: int | None = None,
    *,
    of: str | None = None,
    may_start_full: bool = True,
) -> Conditions:
    """The user's arguments, checked."""
    queue = arguments.first_slot(model)
    if isinstance(model, Schedule) and model.periodic and (phase is not None or np.any(known(start, True))):
        raise ValueError("A periodic schedule begins in the state that repeats, so leave start and phase out.")
    length = arguments.checked_start(start, queue, may_be_full=may_start_full)
    own = None if of is None else class_index(queue.arrivals, of)
    return Conditions(model, length, arguments.checked_phase(phase, queue), arguments.checked_band(band), own)


def inverting(method: Method) -> Method:
    """The method of a kernel that inverts a transform of the queue in time."""
    return method._replace(headroom=time_domain.HEADROOM, failure=time_domain.NO_CONVERGENCE)


class FiniteDistribution(Distribution):
    """A distribution that follows from a finite queue and its state at time 0."""

    queue: Any  # a Queue, or for some measures a Schedule
    _start: Packets
    phase: Float[Array, " m"] | None
    band: int | None
    _own: int | None
    _static: ClassVar[tuple[str, ...]] = ("band", "_own")

    @property
    def start(self) -> int | Int[Array, ""]:
        """The queue length at time 0."""
        return self._start.value

    def _solve(self, method: Method, *args: object, static: tuple[Hashable, ...] = ()) -> Any:
        given = Conditions(self.queue, self._start, self.phase, self.band, self._own)
        return given.solved(method, *args, static=static)


class DurationDistribution(FiniteDistribution, Continuous):
    """A duration that ends with a service: a wait, a workload or an overflow period. It has moments up to the 4th."""

    # `_build(finite_queue, _setting)` gives the `Duration` and the band's error.
    _build: Callable[[FiniteQueue, Any], tuple[durations.Duration, Array]]
    _setting: Hashable
    _static = (*FiniteDistribution._static, "_build", "_setting")
    _max_order: ClassVar[int] = durations.MAX_MOMENT

    def var(self) -> Float[Array, "*buffers"]:
        """The variance; infinite where it does not exist."""
        return self._read(durations.variance, failure=_NO_MOMENT)

    def _moment(self, k: int) -> Array:
        return self._read(durations.moment, static=(k,), failure=_NO_MOMENT)

    def _laplace(self, s: Array) -> Array:
        failure = "s must be finite, and right of where the service law's transform ceases to converge."
        return self._read(durations.laplace, s, failure=failure)

    def _curve(self, x: Array, kind: int, rtol: Array) -> Array:
        return self._read(durations.curve, x, kind, rtol, failure=time_domain.NO_CONVERGENCE)

    def _quantile(self, level: Level, rtol: Array) -> Array:
        return self._read(durations.quantile, level, rtol, failure=time_domain.NO_CONVERGENCE)

    def _read(self, read: Callable[..., Array], *args: object, static: tuple[int, ...] = (), failure: str) -> Array:
        method = Method(_read_duration, whole_services=True, of_schedule=readings.waits, failure=failure)
        return self._solve(self._method(method, read), args, static=(self._build, self._setting, read, static))

    def _method(self, method: Method, read: Callable[..., Array]) -> Method:
        return method


def _read_duration(
    queue: FiniteQueue, args: tuple, build: Callable, setting: Hashable, read: Callable, static: tuple[int, ...]
) -> tuple[Array, Array]:
    duration, error = build(queue, setting)
    return read(duration, *args, *static), error


# The methods of a time until an event, which is an overflow unless `TimeToLoss` replaces it.
_Method = functools.partial(Method, options=EVERY_OPTION, event="overflow")


class FirstPassage(FiniteDistribution, PassageTime):
    """The distribution of the time τ until an overflow or a loss. Moments go up to the 12th."""

    _max_order: ClassVar[int] = moments.MAX_ORDER

    def mean(self) -> Float[Array, "*buffers"]:
        """E[τ]; infinite past the range of float64, where `log_mean` goes on."""
        return self._solve(_Method(overflow_time.mean, geometric, in_float32=True))

    def log_mean(self) -> Float[Array, "*buffers"]:
        """The natural logarithm of E[τ].

        >>> print(mj.time_to_overflow(mj.Queue(mj.Poisson(1.0), mj.Deterministic(0.5), 1000)).log_mean().round(6))
        1255.360506
        """
        return self._solve(_Method(overflow_time.log_mean, linear, in_float32=True, failure=TOO_LIGHT))

    def var(self) -> Float[Array, "*buffers"]:
        """The variance of τ."""
        return self._solve(_Method(overflow_time.higher_moments), static=(2,))[1]

    def std(self) -> Float[Array, "*buffers"]:
        """The standard deviation of τ, which stays finite where the variance overflows."""
        return self._solve(_Method(overflow_time.higher_moments), static=(2,))[2]

    def sf_laplace(self, s: Numbers) -> Inexact[Array, "*buffers_s"]:
        """∫ e^{-st} P(τ > t) dt, which is (1 − `laplace(s)`) / s without the cancellation."""
        return self._laplace(checks.number_array("s", s), of_tail=True)

    def _moment(self, k: int) -> Array:
        if k < 2:
            return self.mean() if k else inherit_nan(1, self.log_mean().clip(max=1))
        return self._solve(_Method(overflow_time.higher_moments), static=(k,))[0]

    def _laplace(self, s: Array, of_tail: bool = False) -> Array:
        if s.dtype.kind != "c" and np.any(checks.known(s, -1.0) < 0):
            # Strips guard against growth at a negative s only in complex numbers.
            return self._laplace(s.astype(complex), of_tail).real
        failure = "s must be finite with Re s ≥ 0, or real and above minus the rate at which P(τ > t) decays."
        return self._solve(_Method(overflow_time.transform, headroom=time_domain.HEADROOM, failure=failure), s, of_tail)

    def _curve(self, x: Array, kind: int, rtol: Array) -> Array:
        method = inverting(_Method(overflow_time.curve, geometric, of_schedule=readings.until_event))
        return self._solve(method, arguments.within(self.queue, x), kind, rtol)

    def _quantile(self, level: Level, rtol: Array) -> Array:
        failure = f"{_NO_MEAN}; or else: {time_domain.NO_CONVERGENCE}"
        return self._solve(inverting(_Method(overflow_time.quantile))._replace(failure=failure), level, rtol)
