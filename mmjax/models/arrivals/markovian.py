"""The arrival models, from the Poisson process to the batch Markovian arrival process (Neuts 1979; Lucantoni 1991)."""

from __future__ import annotations

from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from ...numerics.checks import Numbers, guard, real_array
from ...numerics.frozen import replace
from ...numerics.gth import off_diagonal, with_diagonal
from .. import base
from ..base import Model, Rules
from ..service import laws
from ..service.phase_type import PhaseTypeLaw
from .process import ArrivalProcess, derived

MAX_BATCH = 4096


class Poisson(ArrivalProcess):
    """Poisson arrivals at `rate`, which is kept in the field `arrival_rate`.

    >>> print(mj.Poisson(2.0).rate())
    2.0
    """

    arrival_rate: Float[Array, ""]
    _ranks: ClassVar = {"arrival_rate": 0}

    def __init__(self, rate: ArrayLike) -> None:
        self._build(arrival_rate=rate)

    def _rules(self) -> Rules:
        yield base.positive("rate", self.arrival_rate)

    @derived
    def D(self) -> Float[Array, "2 1 1"]:
        return self.arrival_rate * np.array([[[-1.0]], [[1.0]]])

    @property
    def phases(self) -> int:
        return 1


class BatchPoisson(ArrivalProcess):
    """Poisson batches at `rate` (the field `batch_rate`), of k packets with probability `size_probs[k]`, from k = 0.

    >>> print(mj.BatchPoisson(0.5, [0, 0.5, 0, 0.5]).rate())
    1.0
    """

    batch_rate: Float[Array, ""]
    size_probs: Float[Array, " sizes"]
    _ranks: ClassVar = {"batch_rate": 0, "size_probs": 1}
    _probabilities = ("size_probs",)

    def __init__(self, rate: ArrayLike, size_probs: Numbers) -> None:
        self._build(batch_rate=rate, size_probs=size_probs)

    def _check_shapes(self) -> None:
        if not 1 <= self.max_batch <= MAX_BATCH:
            raise ValueError(f"size_probs must have from 2 to {MAX_BATCH + 1:,} entries; the first is for size 0.")

    def _rules(self) -> Rules:
        yield base.positive("rate", self.batch_rate)
        yield base.not_negative("size_probs", self.size_probs)
        yield self.size_probs[1:].sum() > 0, "size_probs gives no arrivals: its first entry is for batches of size 0."

    def _faster(self, factor: Float[Array, ""]) -> Self:
        return replace(self, batch_rate=self.batch_rate * factor)

    @derived
    def D(self) -> Float[Array, "sizes 1 1"]:
        return self.batch_rate * self.size_probs.at[0].set(-self.size_probs[1:].sum())[:, None, None]

    @property
    def phases(self) -> int:
        return 1

    @property
    def max_batch(self) -> int:
        return self.size_probs.shape[-1] - 1


class ModulatedRates(Model):
    """A Markov chain with generator `Q`, and a rate for each of its phases."""

    Q: Float[Array, "m m"]
    rates: Float[Array, " m"]
    _ranks: ClassVar = {"Q": 2, "rates": 1}

    def __init__(self, Q: Numbers, rates: Numbers) -> None:
        self._build(Q=Q, rates=_rate_vector(rates))

    def _check_shapes(self) -> None:
        base.require_length("rates", self.rates, base.require_square("Q", self.Q), "row of Q")

    def _rules(self) -> Rules:
        yield from base.transition_rates("Q", self.Q)
        yield base.not_negative("rates", self.rates)

    def _entry_rules(self) -> Rules:
        yield from base.generator_rows("Q", self.Q, self.Q.diagonal())
        yield from base.one_closed_class("Q", self.Q, self.rates)

    def _tidied(self) -> dict[str, Array]:
        return {"Q": with_diagonal(self.Q)}

    @property
    def phases(self) -> int:
        """The number of phases, m."""
        return self.rates.shape[-1]


def _rate_vector(rates: Numbers) -> Float[Array, " m"]:
    """The rates of the phases, given as a vector or as the diagonal matrix Λ."""
    given = real_array("rates", rates)
    if given.ndim != 2 or given.shape[0] != given.shape[1]:
        return given
    message = (
        "rates must be a vector or a diagonal matrix, but has entries off its diagonal. For arrivals that change the "
        "phase use MAP, and for many parameter sets jax.vmap or mmjax.sweep."
    )
    return guard(given.diagonal(), (off_diagonal(given) == 0).all(), message)


class MMPP(ModulatedRates, ArrivalProcess):
    """A Markov-modulated Poisson process: arrivals at `rates[i]` while the chain with generator `Q` is in phase i.

    `rates` may also be the diagonal matrix Λ. Then D0 = Q − Λ and D1 = Λ.

    >>> print(f"{mj.MMPP([[-0.4, 0.4], [0.1, -0.1]], [1.5, 0.3]).rate():.2f}")
    0.54
    >>> mj.MMPP([[-0.4, 0.4], [0.1, -0.1]], np.diag([1.5, 0.3]))
    MMPP(Q=[[-0.4, 0.4], [0.1, -0.1]], rates=[1.5, 0.3])
    """

    def __init__(self, Q: Numbers, rates: Numbers) -> None:
        super().__init__(Q, rates)

    @derived
    def D(self) -> Float[Array, "2 m m"]:
        return jnp.stack([with_diagonal(self.Q, self.rates), jnp.diag(self.rates)])


class MAP(ArrivalProcess):
    """A Markovian arrival process: `D1` holds the rates of transitions with an arrival, and `D0` those without.

    >>> print(mj.MAP([[-2.0, 2.0], [0.0, -2.0]], [[0.0, 0.0], [2.0, 0.0]]).scv())
    0.5
    """

    D0: Float[Array, "m m"]  # type: ignore[assignment]
    D1: Float[Array, "m m"]  # type: ignore[assignment]
    _ranks: ClassVar = {"D0": 2, "D1": 2}

    def __init__(self, D0: Numbers, D1: Numbers) -> None:
        self._build(D0=D0, D1=D1)

    def _check_shapes(self) -> None:
        base.require_square("D0", self.D0)
        if self.D1.shape != self.D0.shape:
            raise ValueError(f"D1 must have the shape of D0, {self.D0.shape}, but has shape {self.D1.shape}.")

    def _rules(self) -> Rules:
        yield from base.transition_rates("D0", self.D0)
        yield base.not_negative("D1", self.D1)

    def _entry_rules(self) -> Rules:
        yield from _generator_rules("D0 + D1", self.D0, self.D1)

    def _tidied(self) -> dict[str, Array]:
        return {"D0": with_diagonal(self.D0, self.D1.sum(1))}


class BMAP(ArrivalProcess):
    """A batch Markovian arrival process: `D` is `[D0, D1, ...]`, and `D[k]` holds the rates of batches of k.

    >>> print(mj.BMAP([[[-1.0]], [[0.5]], [[0.5]]]).rate())
    1.5
    """

    D: Float[Array, "sizes m m"]  # type: ignore[assignment]
    _ranks: ClassVar = {"D": 3}

    def __init__(self, D: Numbers) -> None:
        self._build(D=D)

    def _check_shapes(self) -> None:
        if not 1 <= self.max_batch <= MAX_BATCH:
            raise ValueError(f"D must be [D0, D1, ...], from 2 to {MAX_BATCH + 1:,} matrices, but has {len(self.D):,}.")
        base.require_square("D", self.D)

    def _rules(self) -> Rules:
        yield from base.transition_rates("D[0]", self.D[0])
        yield base.not_negative("D[1:]", self.D[1:])

    def _entry_rules(self) -> Rules:
        yield from _generator_rules("the sum of D", self.D[0], self.D[1:].sum(0))

    def _tidied(self) -> dict[str, Array]:
        first = with_diagonal(self.D[0], self.D[1:].sum((0, 2)))
        return {"D": (np if isinstance(first, np.ndarray) else jnp).concatenate([first[None], self.D[1:]])}

    @property
    def phases(self) -> int:
        return self.D.shape[-1]

    @property
    def max_batch(self) -> int:
        return self.D.shape[-3] - 1


def _generator_rules(name: str, hidden: Float[Array, "m m"], marked: Float[Array, "m m"]) -> Rules:
    yield from base.generator_rows(name, hidden + marked, hidden.diagonal())
    yield from base.one_closed_class(name, off_diagonal(hidden) + marked, marked.sum(1))


class Renewal(ArrivalProcess):
    """Independent gaps with a phase-type law: `Exponential`, `Erlang`, `HyperExponential` or `PhaseType`.

    >>> print(mj.Renewal(mj.Erlang(2, 2.0)).scv())
    0.5
    """

    phase_type: PhaseTypeLaw

    def __init__(self, phase_type: PhaseTypeLaw) -> None:
        if not isinstance(phase_type, PhaseTypeLaw):
            raise TypeError(
                "phase_type must be an Exponential, Erlang, HyperExponential or PhaseType, "
                f"but got {type(phase_type).__name__}."
            )
        base.require_size("phase_type", phase_type.phases)
        self._build(phase_type=phase_type)

    def _faster(self, factor: Float[Array, ""]) -> Self:
        return replace(self, phase_type=laws.stretched(self.phase_type, 1 / factor))

    @derived
    def D(self) -> Float[Array, "2 m m"]:
        law = self.phase_type
        return jnp.stack([with_diagonal(law.T, law.exit_rates), jnp.outer(law.exit_rates, law.alpha)])

    @property
    def phases(self) -> int:
        return self.phase_type.phases
