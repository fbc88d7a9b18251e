"""A quantity that accumulates under a semi-Markov process."""

from __future__ import annotations

from collections.abc import Iterable
from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Inexact

from ..numerics.checks import Numbers, real_array
from ..numerics.gth import stationary
from . import base
from .base import Model, Rules, checked
from .service import laws
from .service.laws import ServiceLaw

MAX_STATES = 64


class Accumulation(Model):
    """A quantity with independent increments whose law is set by the state of a semi-Markov process.

    State i lasts a time with the law `sojourns[i]`, and is followed by j with probability `P[i, j]`. Meanwhile the
    quantity grows at the constant rate `drift[i]`, by unit jumps at the Poisson rate `jump_rate[i]`, and by a
    Brownian motion of `variance[i]` a unit of time. An increment over a time t has the transform e^{−tφ(ν)} with

        φ(ν) = drift ν + jump_rate (1 − e^{−ν}) − variance ν² / 2.

    Each of the three is one number, or one a state. See `accumulated` for the quantity at a time.

    >>> on_off = mj.Accumulation([[0, 1], [1, 0]], [mj.Exponential(1.0), mj.Uniform(0.0, 6.0)], drift=[0.0, 2.0])
    >>> print(on_off.rate())
    1.5
    """

    P: Float[Array, "m m"]
    sojourns: tuple[ServiceLaw, ...]
    drift: Float[Array, " m"]
    jump_rate: Float[Array, " m"]
    variance: Float[Array, " m"]
    _ranks: ClassVar = {"P": 2, "drift": 1, "jump_rate": 1, "variance": 1}

    def __init__(
        self,
        P: Numbers,
        sojourns: Iterable[ServiceLaw],
        drift: Numbers = 0.0,
        jump_rate: Numbers = 0.0,
        variance: Numbers = 0.0,
    ) -> None:
        sojourns = tuple(sojourns) if isinstance(sojourns, Iterable) else ()
        if not sojourns or not all(isinstance(law, ServiceLaw) for law in sojourns):
            raise TypeError("sojourns must be a sequence with one law a state, such as [Exponential(1.0), ...].")
        if len(sojourns) > MAX_STATES:
            raise ValueError(f"sojourns has {len(sojourns):,} states, past the limit of {MAX_STATES}.")
        given = {"drift": drift, "jump_rate": jump_rate, "variance": variance}
        arrays = {name: real_array(name, value) for name, value in given.items()}
        vectors = {name: value if value.ndim else value + np.zeros(len(sojourns)) for name, value in arrays.items()}
        self._build(P=P, sojourns=sojourns, **vectors)

    def _check_shapes(self) -> None:
        if base.require_square("P", self.P) != len(self.sojourns):
            raise ValueError(f"P must have one row for each of the {len(self.sojourns)} sojourns, not {len(self.P)}.")
        for name in "drift", "jump_rate", "variance":
            base.require_length(name, getattr(self, name), len(self.P), "state")

    def _rules(self) -> Rules:
        yield base.not_negative("P", self.P)
        yield (abs(self.drift) < np.inf).all(), "drift must be finite, with no NaN."
        yield base.not_negative("jump_rate", self.jump_rate)
        yield base.not_negative("variance", self.variance)

    def _entry_rules(self) -> Rules:
        for row in self.P:
            yield base.sums_to_one("Each row of P", row)
        yield (
            base.reachable(self.P).all(0).any(),
            "P falls into groups of states that never reach each other. Connect them, or model each group on its own.",
        )

    def _tidied(self) -> dict[str, Array]:
        return {"P": self.P / self.P.sum(1, keepdims=True)}

    def stationary(self) -> Float[Array, " m"]:
        """The share of time spent in each state: π_i E[T_i] over its sum, with π P = π.

        >>> print(mj.Accumulation([[0, 1], [1, 0]], [mj.Exponential(1.0), mj.Uniform(0.0, 6.0)]).stationary())
        [0.25 0.75]
        """
        process = checked(self)
        time = stationary(process.P) * mean_sojourns(process)
        return time / time.sum()

    def rate(self) -> Float[Array, ""]:
        """The growth a unit of time in the long run: the mean of drift + jump_rate over the states.

        >>> print(mj.Accumulation([[1.0]], [mj.Exponential(1.0)], drift=2.0, jump_rate=0.5).rate())
        2.5
        """
        return self.stationary() @ (self.drift + self.jump_rate)


def mean_sojourns(process: Accumulation) -> Float[Array, " m"]:
    return jnp.stack([laws.mean(law) for law in process.sojourns])


def laplace_exponent(process: Accumulation, nu: Inexact[Array, ""]) -> Inexact[Array, " m"]:
    """φ(ν) in each state."""
    return process.drift * nu - process.jump_rate * jnp.expm1(-nu) - process.variance * nu**2 / 2
