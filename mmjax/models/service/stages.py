"""Exponential stages in series and in parallel: the Erlang and the hyperexponential law."""

from __future__ import annotations

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from ...numerics import checks, counting
from ...numerics.checks import Numbers
from ...numerics.counting import Counts, Discount, Series
from ...numerics.frozen import replace
from ...numerics.idioms import inherit_nan
from .. import base
from ..arrivals.process import derived
from ..base import Rules
from .phase_type import PhaseTypeLaw

MAX_STAGES = 10**6


class Erlang(PhaseTypeLaw):
    """The sum of `stages` exponential times, each at `rate`.

    >>> print(mj.Erlang(3, 4.0).mean())
    0.75
    """

    stages: int
    rate: Float[Array, ""]
    _static = ("stages",)
    _ranks: ClassVar = {"rate": 0}

    def __init__(self, stages: int, rate: ArrayLike) -> None:
        self._build(stages=checks.whole_number("stages", stages, 1, MAX_STAGES), rate=rate)

    def _rules(self) -> Rules:
        yield base.positive("rate", self.rate)

    @derived
    def T(self) -> Float[Array, "p p"]:
        base.require_size("The Erlang law's matrix", self.stages)
        return self.rate * (np.eye(self.stages, k=1) - np.eye(self.stages))

    @property
    def exit_rates(self) -> Float[Array, " p"]:
        return self.rate * np.eye(1, self.stages, self.stages - 1)[0]

    @property
    def phases(self) -> int:
        return self.stages

    def _counts(self, D: Series, band: int, s: Discount = None, r: Discount = None) -> Counts:
        stage = counting.exponential_time(D, self.rate, band, s, r)
        onward = 1.0 if r is None else self.rate / (self.rate + r)

        # Square and multiply: the leading binary digits of `stages` give the stages that are done after each step.
        def next_bit(total: Counts, stages: Array) -> tuple[Counts, None]:
            total = counting.then(total, total, onward ** (stages // 2))
            return lax.cond(stages % 2, lambda: counting.then(total, stage, onward), lambda: total), None

        done = self.stages >> jnp.arange(self.stages.bit_length() - 1)[::-1]
        return lax.scan(next_bit, stage, done)[0]

    def _moment(self, k: int) -> Float[Array, ""]:
        return jnp.prod((self.stages + np.arange(k)) / self.rate)

    def _laplace(self, s: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return (self.rate / (self.rate + s)) ** self.stages

    def _sample(self, key: Array, n: int) -> Float[Array, " n"]:
        return jax.random.gamma(key, self.stages, (n,)) / self.rate

    def _stretched(self, factor: Float[Array, ""]) -> Self:
        return replace(self, rate=self.rate / factor)

    def _decay_rate(self) -> Float[Array, ""]:
        return self.rate


class HyperExponential(PhaseTypeLaw):
    """An exponential time at `rates[i]` with probability `probs[i]`.

    >>> print(mj.HyperExponential([0.5, 0.5], [1.0, 4.0]).mean())
    0.625
    """

    probs: Float[Array, " p"]
    rates: Float[Array, " p"]
    _ranks: ClassVar = {"probs": 1, "rates": 1}
    _probabilities = ("probs",)

    def __init__(self, probs: Numbers, rates: Numbers) -> None:
        self._build(probs=probs, rates=rates)

    def _check_shapes(self) -> None:
        base.require_length("rates", self.rates, len(self.probs), "of the probs")
        base.require_size("rates", len(self.rates))

    def _rules(self) -> Rules:
        yield base.not_negative("probs", self.probs)
        yield base.positive("rates", self.rates)

    @derived
    def alpha(self) -> Float[Array, " p"]:
        return self.probs

    @property
    def exit_rates(self) -> Float[Array, " p"]:
        return self.rates

    def _counts(self, D: Series, band: int, s: Discount = None, r: Discount = None) -> Counts:
        return counting.mixture(lambda rate: counting.exponential_time(D, rate, band, s, r), self.probs, self.rates)

    def _moment(self, k: int) -> Float[Array, ""]:
        return self.probs @ jnp.prod(np.arange(1, k + 1) / self.rates[:, None], axis=1)

    def _laplace(self, s: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return self.probs @ (self.rates / (self.rates + s))

    def _sample(self, key: Array, n: int) -> Float[Array, " n"]:
        branch_key, time_key = jax.random.split(key)
        rates = inherit_nan(jax.random.choice(branch_key, self.rates, (n,), p=self.probs), self.probs.sum())
        return jax.random.exponential(time_key, (n,)) / rates

    def _stretched(self, factor: Float[Array, ""]) -> Self:
        return replace(self, rates=self.rates / factor)

    def _decay_rate(self) -> Float[Array, ""]:
        return self.rates.min(where=self.probs > 0, initial=np.inf)
