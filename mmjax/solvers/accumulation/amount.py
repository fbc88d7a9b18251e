"""The distribution of the accumulated quantity X(t), with each result held to a tolerance.

Its equations are those of `double_transform` (Jean-Marie 2005). The series' length is doubled until its result
agrees with that of half the length.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from ...models.accumulation import Accumulation, mean_sojourns
from ...models.base import checked
from ...numerics import roots
from ...numerics.checks import poison
from ...numerics.frozen import replace
from ...numerics.quantiles import Level
from ..band import reported_as_short
from ..solution import Points, Scalar, Solution
from ..time_domain import of_kind
from . import double_transform
from .double_transform import ROUNDING, Start

_MOST_TERMS = 2048
# A single inversion can afford this many times the terms of a double one.
_SINGLE = 16


class AccumulatedAmount(Solution):
    process: Accumulation
    t: Float[Array, "*t"]
    start: Start
    tolerance: Scalar
    terms: int
    may_widen: bool
    _static = ("terms", "may_widen")
    max_order: ClassVar[int] = 4
    failure: ClassVar[str] = (
        "The inversion does not reach the tolerance here: the point is on or near a kink or a jump, or t holds "
        "thousands of Poisson jumps. Raise tolerance or terms."
    )

    def widened(self, points: Points | Level | None) -> Self | None:
        checked(self.process)  # a bad model has an error of its own
        return replace(self, terms=2 * self.terms) if self.may_widen and self.terms < _MOST_TERMS else None

    def reported(self, result: Array, has_failed: Array) -> Array:
        return reported_as_short(result, has_failed, may_widen=False)

    def witness(self) -> Scalar:
        return self.process.rate() + self.t

    def apply(self, method: Callable[..., Array], *args: object) -> Array:
        valid = replace(self, process=checked(self.process))
        values = lax.map(lambda t: Solution.apply(replace(valid, t=t), method, *args), jnp.ravel(self.t))
        return values.reshape(jnp.shape(self.t) + values.shape[1:])

    def moment(self, k: int) -> Scalar:
        if k == 0:
            return jnp.ones(())
        process = self.process
        fine, coarse = double_transform.moments_at(process, self.start, self._time(), k, _SINGLE * self.terms)[:, -1]
        travel = (jnp.abs(process.drift) + process.jump_rate).max() * self.t
        spread = jnp.sqrt((process.variance + process.jump_rate).max() * self.t)
        return self._held(fine, jnp.abs(fine - coarse) - ROUNDING * lax.stop_gradient(travel + spread) ** k, 0)

    def variance(self) -> Scalar:
        # Without the long-run growth the two moments do not cancel.
        level = replace(self.process, drift=self.process.drift - lax.stop_gradient(self.process.rate()))
        first, second = double_transform.moments_at(level, self.start, self._time(), 2, _SINGLE * self.terms).T
        fine, coarse = second - first**2
        noise = ROUNDING * (jnp.abs(level.drift + level.jump_rate).max() * self.t) ** 2
        return self._held(jnp.maximum(fine, 0), jnp.abs(fine - coarse) - noise, 0)

    def laplace(self, s: Inexact[Array, " n"], may_be_left: bool) -> Inexact[Array, " n"]:
        def at(nu: Array) -> Array:
            terms = _SINGLE * self.terms
            (fine, coarse), bound = double_transform.laplace_at(self.process, self.start, self._time(), nu + 0j, terms)
            return self._held(fine, jnp.abs(fine - coarse) + ROUNDING * bound, 1)

        values = lax.map(at, s)
        return values if jnp.iscomplexobj(s) else values.real

    def curve(self, x: Points, kind: Array, rtol: Scalar, is_density: bool) -> Points:
        law = double_transform.law_at(self.process, self.start, self._time(), self.terms)
        values, error = lax.map(lambda x: double_transform.curves(law, x), x, batch_size=64)
        cdf, mass = jnp.where(self.t == 0, jnp.stack([x >= 0, x == 0]), jnp.clip(values.T, 0, 1))
        cdf = jnp.where(x >= law.high + (self.t == 0), 1, cdf)
        value = of_kind(kind, cdf, 1 - cdf, mass)
        accurate = (error <= jnp.maximum(self.tolerance, rtol * value)) | (self.t == 0)
        return poison(value, accurate & ~jnp.isnan(x))

    def quantile(self, level: Level, rtol: Scalar) -> Points:
        law = double_transform.law_at(self.process, self.start, self._time(), self.terms)
        # The root finder's last digit is that of max(|x|, 1), so it works in units of the range.
        unit = jnp.abs(law.low) + jnp.abs(law.high)
        unit = jnp.where(unit > 0, unit, 1)

        def at(p: Array) -> Array:
            def excess(share: Array) -> Array:
                return double_transform.curves(law, share * unit)[0][0] - p

            x = unit * roots.root(excess, law.low / unit, law.high / unit)
            distance = jnp.where(law.masses[0] > 1e-9, jnp.abs(law.places - x), np.inf)
            accurate = double_transform.curves(law, x)[1] <= jnp.minimum(self.tolerance, jnp.minimum(p, 1 - p) / 20)
            x = jnp.where(distance.min() <= 1e-12 * unit, law.places[jnp.argmin(distance)], x)
            return poison(jnp.where(self.t == 0, 0, x), (accurate | (self.t == 0)) & ~jnp.isnan(p))

        return lax.map(at, level.below, batch_size=64)

    def _time(self) -> Scalar:
        """The time to invert at. 0 stands for one so short that only the slope shows."""
        short = 1e-9 * lax.stop_gradient(mean_sojourns(self.process).min())
        return self.t + jnp.where(self.t == 0, short, 0)

    def _held(self, value: Array, error: Array, at_zero: float) -> Array:
        """A moment or a transform, if it is within a tenth of the tolerance. At time 0 it keeps only its slope."""
        accurate = (error <= self.tolerance / 10 * jnp.abs(value)) | (self.t == 0)
        return poison(value + lax.stop_gradient(jnp.where(self.t == 0, at_zero - value, 0)), accurate)
