"""Phase-type laws: the time until a Markov chain exits (Neuts 1981)."""

from __future__ import annotations

from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

from ...numerics import checks, counting, roots
from ...numerics.checks import Numbers
from ...numerics.counting import Counts, Discount, Series
from ...numerics.frozen import replace
from ...numerics.gth import off_diagonal, solve_transient
from ...numerics.idioms import clip_rounding, inherit_nan
from .. import base
from ..arrivals import gaps
from ..arrivals.process import derived
from ..base import Rules
from .laws import Form, Scalar, ServiceLaw

MAX_STAGES = 10**6


class PhaseTypeLaw(ServiceLaw):
    """The time until a chain with subgenerator `T` exits, from the initial distribution `alpha`."""

    _form: ClassVar[Form] = Form.PHASE_TYPE

    @derived
    def alpha(self) -> Float[Array, " p"]:
        """The distribution of the first phase."""
        return jnp.eye(1, self.phases)[0]

    @derived
    def T(self) -> Float[Array, "p p"]:
        """The rates between phases, with minus the total rates on the diagonal."""
        return -jnp.diag(self.exit_rates)

    @property
    def exit_rates(self) -> Float[Array, " p"]:
        """The rate at which each phase ends the service: −T 1."""
        raise NotImplementedError

    @property
    def phases(self) -> int:
        """The number of phases, p."""
        return self.exit_rates.shape[-1]

    def _at_zero(self) -> tuple[Scalar, Scalar]:
        return 0.0, self.alpha @ self.exit_rates


class Exponential(PhaseTypeLaw):
    """An exponential service time with mean 1 / `rate`.

    >>> print(mj.Exponential(4.0).mean())
    0.25
    """

    rate: Float[Array, ""]
    _ranks: ClassVar = {"rate": 0}
    _form: ClassVar[Form] = Form.PHASE_TYPE | Form.MEMORYLESS

    def __init__(self, rate: ArrayLike) -> None:
        self._build(rate=rate)

    def _rules(self) -> Rules:
        yield base.positive("rate", self.rate)

    @property
    def exit_rates(self) -> Float[Array, " 1"]:
        return self.rate[None]

    @property
    def phases(self) -> int:
        return 1

    def _counts(self, D: Series, band: int, s: Discount = None, r: Discount = None) -> Counts:
        return counting.exponential_time(D, self.rate, band, s, r)

    def _moment(self, k: int) -> Float[Array, ""]:
        return jnp.prod(np.arange(1, k + 1) / self.rate)

    def _laplace(self, s: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return self.rate / (self.rate + s)

    def _sample(self, key: Array, n: int) -> Float[Array, " n"]:
        return jax.random.exponential(key, (n,)) / self.rate

    def _stretched(self, factor: Float[Array, ""]) -> Self:
        return replace(self, rate=self.rate / factor)

    def _decay_rate(self) -> Float[Array, ""]:
        return self.rate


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


class PhaseType(PhaseTypeLaw):
    """The time until a chain with subgenerator `T` exits, from the initial distribution `alpha`.

    >>> print(mj.PhaseType([1.0, 0.0], [[-2.0, 1.0], [0.0, -4.0]]).mean())
    0.625
    """

    alpha: Float[Array, " p"]  # type: ignore[assignment]
    T: Float[Array, "p p"]  # type: ignore[assignment]
    _ranks: ClassVar = {"alpha": 1, "T": 2}
    _probabilities = ("alpha",)

    def __init__(self, alpha: Numbers, T: Numbers) -> None:
        self._build(alpha=alpha, T=T)

    def _check_shapes(self) -> None:
        base.require_length("alpha", self.alpha, base.require_square("T", self.T), "row of T")

    def _rules(self) -> Rules:
        yield base.not_negative("alpha", self.alpha)
        yield from base.transition_rates("T", self.T)
        yield (
            (self.T.sum(1) <= -base.ROW_TOLERANCE * self.T.diagonal()).all(),
            "No row of T may sum to more than zero. Is it transposed? Entry [i, j] is the rate from i to j.",
        )

    def _entry_rules(self) -> Rules:
        yield from super()._entry_rules()
        exits = self.T.sum(1) < 1e-14 * self.T.diagonal()
        yield (
            (base.reachable(self.T) & exits).any(1).all(),
            "T has phases from which the time never ends. Each must lead to a row that sums to less than zero.",
        )

    @property
    def exit_rates(self) -> Float[Array, " p"]:
        return clip_rounding(-self.T.sum(1), 0)

    @property
    def phases(self) -> int:
        return self.alpha.shape[-1]

    def _counts(self, D: Series, band: int, s: Discount = None, r: Discount = None) -> Counts:
        size = D.shape[-1]
        exits = jnp.tile(self.exit_rates, size)
        start = jnp.kron(jnp.eye(size), self.alpha[None])
        time = counting.resolvent(joint_blocks(D, self), exits if s is None else exits + s, band, start)
        time = time.reshape(*time.shape[:-1], size, self.phases)
        left = jnp.ones(self.phases) if r is None else solve_transient(self.T, self.exit_rates + r, self.exit_rates)
        return Counts(time @ self.exit_rates, time @ left)

    def _moment(self, k: int) -> Float[Array, ""]:
        time = solve_transient(self.T, self.exit_rates, jnp.eye(self.phases))
        row, _ = lax.scan(lambda row, order: (order * row @ time, None), self.alpha, jnp.arange(1.0, k + 1))
        return row.sum()  # k! α (−T)^{−k} 1

    def _laplace(self, s: Inexact[Array, ""]) -> Inexact[Array, ""]:
        return self.alpha @ solve_transient(self.T, self.exit_rates + s, self.exit_rates)

    def _sample(self, key: Array, n: int) -> Float[Array, " n"]:
        return gaps.sample(jnp.stack([off_diagonal(self.T), jnp.outer(self.exit_rates, self.alpha)]), key, n)

    def _stretched(self, factor: Float[Array, ""]) -> Self:
        return replace(self, T=self.T / factor)

    def _decay_rate(self) -> Float[Array, ""]:
        T, exits, alpha = lax.stop_gradient((self.T, self.exit_rates, self.alpha))
        visited = alpha @ base.reachable(T) > 0
        fastest = jnp.abs(T).max()

        # Below the decay rate, and only there, the undiscounted times from the visited phases are positive.
        def beyond(log_rate: Array) -> Array:
            leaving = jnp.where(visited, exits - fastest * jnp.exp(log_rate), 1)
            time = solve_transient(T * visited[:, None], leaving, jnp.ones_like(exits))
            return jnp.where((time > 0).all(), -1.0, 1.0)

        # It errs low, so that the transform counts as divergent at the rate itself.
        return fastest * jnp.exp(roots.root(beyond, np.log(1e-40), np.log(2.0))) * (1 - 1e-13)


def joint_blocks(D: Series, law: PhaseTypeLaw) -> Series:
    """The blocks of the arrival process on pairs of an arrival phase and a service phase, while a service runs."""
    return jnp.kron(D, jnp.eye(law.phases)[None]).at[0].add(jnp.kron(jnp.eye(D.shape[-1]), off_diagonal(law.T)))
