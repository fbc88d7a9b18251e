"""Service laws with a longest time."""

from __future__ import annotations

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from ...numerics import counting, uniformization
from ...numerics.checks import Numbers
from ...numerics.counting import Counts, Discount, Series
from ...numerics.frozen import replace
from ...numerics.idioms import inherit_nan
from .. import base
from ..base import Rules
from .laws import Edges, Form, ServiceLaw

MAX_TIMES = 65_536
_RIPPLES_TRIED = 512


class BoundedLaw(ServiceLaw):
    """A law whose times all lie below a bound."""

    _band: ClassVar[int | None] = 56

    def _decay_rate(self) -> float:
        return np.inf


class Deterministic(BoundedLaw):
    """Every service takes `time`: packets of one size on a link of constant speed.

    >>> print(mj.Deterministic(0.5).mean())
    0.5
    """

    time: Float[Array, ""]
    _ranks: ClassVar = {"time": 0}
    _band: ClassVar[int | None] = 40
    _form: ClassVar[Form] = Form.ATOMIC | Form.CONSTANT

    def __init__(self, time: ArrayLike) -> None:
        self._build(time=time)

    def _rules(self) -> Rules:
        yield base.positive("time", self.time)

    def _counts(self, D: Series, band: int, s: Discount = None, r: Discount = None) -> Counts:
        return uniformization.constant_time(D, self.time, band, s, r)

    def _moment(self, k: int) -> Float[Array, ""]:
        return self.time**k

    def _laplace(self, s: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return jnp.exp(-s * self.time)

    def _shortest(self) -> Float[Array, ""]:
        return self.time

    def _longest(self) -> Float[Array, ""]:
        return self.time

    def _sample(self, key: Array, n: int) -> Float[Array, " n"]:
        return jnp.full(n, self.time)

    def _stretched(self, factor: Float[Array, ""]) -> Self:
        return replace(self, time=self.time * factor)

    def _period(self, services: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        return self.time, self.time

    def _edges(self) -> Edges:
        return Edges(self.time[None], jnp.eye(1, 3))


class Discrete(BoundedLaw):
    """A service takes `times[i]` with probability `probs[i]`: a mix of packet sizes.

    >>> print(mj.Discrete([1.0, 3.0], [0.75, 0.25]).mean())
    1.5
    """

    times: Float[Array, " n"]
    probs: Float[Array, " n"]
    _ranks: ClassVar = {"times": 1, "probs": 1}
    _probabilities = ("probs",)
    _form: ClassVar[Form] = Form.ATOMIC

    def __init__(self, times: Numbers, probs: Numbers) -> None:
        self._build(times=times, probs=probs)

    def _check_shapes(self) -> None:
        base.require_length("probs", self.probs, len(self.times), "of the times")
        if len(self.times) > MAX_TIMES:
            raise ValueError(f"times has {len(self.times):,} entries, past the limit of {MAX_TIMES:,}. Bin them.")

    def _rules(self) -> Rules:
        yield base.not_negative("times", self.times)
        yield base.not_negative("probs", self.probs)
        yield (self.times * self.probs).sum() > 0, "times must hold a positive time that has a positive probability."

    def _counts(self, D: Series, band: int, s: Discount = None, r: Discount = None) -> Counts:
        return counting.mixture(lambda time: uniformization.constant_time(D, time, band, s, r), self.probs, self.times)

    def _moment(self, k: int) -> Float[Array, ""]:
        return self.probs @ self.times**k

    def _laplace(self, s: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return self.probs @ jnp.exp(-s * self.times)

    def _shortest(self) -> Float[Array, ""]:
        return jnp.where(self.probs > 0, self.times, np.inf).min()

    def _longest(self) -> Float[Array, ""]:
        return jnp.where(self.probs > 0, self.times, 0).max()

    def _sample(self, key: Array, n: int) -> Float[Array, " n"]:
        return inherit_nan(jax.random.choice(key, self.times, (n,), p=self.probs), self.probs.sum())

    def _stretched(self, factor: Float[Array, ""]) -> Self:
        return replace(self, times=self.times * factor)

    def _period(self, services: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        # The candidates are the harmonics of the time that holds most of the mean. A sum of n services has the
        # transform Hⁿ, and its cdf has that over the frequency.
        times, probs = lax.stop_gradient((self.times, self.probs))
        harmonics = np.arange(1.0, _RIPPLES_TRIED + 1)
        periods = times[jnp.argmax(probs * times)] / harmonics
        turns = times / periods[:, None]
        strength = services * jnp.log(jnp.abs(jnp.exp(2j * np.pi * turns) @ probs)) - np.log(harmonics)
        return periods[jnp.argmax(strength)], _common_step(periods, jnp.where(probs > 0, times, 0))

    def _edges(self) -> Edges:
        return Edges(self.times, self.probs[:, None] * jnp.eye(1, 3))


def _common_step(steps: Float[Array, " steps"], times: Float[Array, " n"]) -> Float[Array, ""]:
    """The first of `steps` of which all `times` are multiples, or 0."""
    turns = times / steps[:, None]
    exact = (jnp.abs(turns - turns.round()) <= 1e-13 * turns).all(1)
    return jnp.where(exact.any(), steps[jnp.argmax(exact)], 0.0)


class Uniform(BoundedLaw):
    """A service time that is uniform from `low` to `high`.

    >>> print(mj.Uniform(0.0, 3.0).moment(2))
    3.0
    """

    low: Float[Array, ""]
    high: Float[Array, ""]
    _ranks: ClassVar = {"low": 0, "high": 0}

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self._build(low=low, high=high)

    def _rules(self) -> Rules:
        yield base.not_negative("low", self.low)
        yield base.positive("high", self.high)
        yield self.high > self.low, "high must be above low. For one fixed time use Deterministic."

    def _counts(self, D: Series, band: int, s: Discount = None, r: Discount = None) -> Counts:
        # T is the constant `low` followed by a uniform time, over which the counts are averaged by integrating.
        width = self.high - self.low
        both = jax.vmap(lambda time: uniformization.evolve(D, time, band, s, r, integrals=2))(
            jnp.stack([self.low, width])
        )
        final, once, twice = both
        fixed = Counts(final[0] if s is None else jnp.exp(-s * self.low) * final[0], once[0])
        ended = once[1] if r is None else uniformization.evolve(D, width, band, s)[1]
        onward = 1.0 if r is None else uniformization.mean_decay(r * width)
        return counting.then(fixed, Counts(ended / width, twice[1] / width), onward)

    def _moment(self, k: int) -> Float[Array, ""]:
        return sum((self.low**i * self.high ** (k - i) for i in range(k)), self.low**k) / (k + 1)

    def _laplace(self, s: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return jnp.exp(-s * self.low) * uniformization.mean_decay(s * (self.high - self.low))

    def _shortest(self) -> Float[Array, ""]:
        return self.low

    def _longest(self) -> Float[Array, ""]:
        return self.high

    def _sample(self, key: Array, n: int) -> Float[Array, " n"]:
        return self.low + (self.high - self.low) * jax.random.uniform(key, (n,))

    def _stretched(self, factor: Float[Array, ""]) -> Self:
        return replace(self, low=self.low * factor, high=self.high * factor)

    def _period(self, services: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        ends = lax.stop_gradient(jnp.stack([self.low, self.high]))
        return self._moment(1), _common_step(ends[1] / np.arange(1.0, _RIPPLES_TRIED + 1), ends)

    def _edges(self) -> Edges:
        density = 1 / (self.high - self.low)
        return Edges(jnp.stack([self.low, self.high]), density * np.array([[0, 1, 0], [0, -1, 0]]))
