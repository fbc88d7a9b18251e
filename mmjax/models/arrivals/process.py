"""The methods of every arrival process, from its matrices D0, D1, ..."""

from __future__ import annotations

from collections.abc import Callable
from typing import Generic, Self, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float

from ...numerics import checks
from ...numerics.compiling import tuned_jit
from ...numerics.gth import stationary
from ...numerics.uniformization import constant_time
from ..base import Model, checked, positive_scalar
from . import gaps

MAX_COUNT = 10_000
MAX_LAG = 10**9
MAX_MOMENT = 100
MAX_SAMPLES = 10**9

Value = TypeVar("Value")
Process = TypeVar("Process", bound="ArrivalProcess")


class derived(Generic[Value]):
    """A read-only attribute that a subclass may store as a field instead, which `property` forbids."""

    def __init__(self, compute: Callable[..., Value]) -> None:
        self.compute = compute
        self.__doc__ = compute.__doc__

    def __get__(self, model: object, owner: type | None = None) -> Value:
        return self if model is None else self.compute(model)  # type: ignore[return-value]


class ArrivalProcess(Model):
    """A batch Markovian arrival process: `D[k][i, j]` is the rate of going from phase i to j with k packets.

    Rates, gaps and counts are those of packets: within a batch the gaps are zero.

    >>> traffic = mj.MMPP([[-0.4, 0.4], [0.1, -0.1]], [1.5, 0.3])
    >>> isinstance(traffic, mj.ArrivalProcess), traffic.phases, traffic.D.shape
    (True, 2, (2, 2, 2))
    """

    @derived
    def D(self) -> Float[Array, "sizes m m"]:
        """The matrices D0, D1, ... in one array."""
        return jnp.stack([self.D0, self.D1])

    @derived
    def D0(self) -> Float[Array, "m m"]:
        """The rates of phase changes without an arrival, with minus the total rates on the diagonal."""
        return self.D[0]

    @derived
    def D1(self) -> Float[Array, "m m"]:
        """The rates of arrivals of one packet."""
        return self.D[1]

    @property
    def phases(self) -> int:
        """The number of phases, m."""
        return self.D0.shape[-1]

    @property
    def max_batch(self) -> int:
        """The largest batch size that the model has room for."""
        return 1

    def _faster(self, factor: Float[Array, ""]) -> Self:
        """The process with time sped up by `factor`."""
        return jax.tree.map(lambda rates: rates * factor, self)

    @checks.also_in_float32
    def stationary(self) -> Float[Array, " m"]:
        """The share of time spent in each phase.

        >>> print(mj.MMPP([[-0.4, 0.4], [0.1, -0.1]], [1.5, 0.3]).stationary())
        [0.2 0.8]
        """
        return _evaluate(_stationary, self)

    @checks.also_in_float32
    def rate(self) -> Float[Array, ""]:
        """Packets per unit of time in the long run: π Σ k D_k 1.

        >>> print(mj.BatchPoisson(0.5, [0, 0.5, 0, 0.5]).rate())
        1.0
        """
        return _evaluate(gaps.packet_rate, self)

    def with_rate(self, rate: ArrayLike) -> Self:
        """The same process on a faster or slower clock, so that its packet rate is `rate`.

        Phase changes speed up with the arrivals, which keeps `scv` and `autocorrelation`.

        >>> mj.Poisson(1.0).with_rate(3.0)
        Poisson(arrival_rate=3.0)
        """
        return _with_rate(self, positive_scalar("rate", rate))

    def interarrival_moment(self, k: int) -> Float[Array, ""]:
        """The k-th moment of the gap between packets, in steady state.

        >>> print(mj.Poisson(2.0).interarrival_moment(2))
        0.5
        """
        return _evaluate(gaps.moment, self, static=(checks.whole_number("k", k, 0, MAX_MOMENT),))

    def scv(self) -> Float[Array, ""]:
        """The squared coefficient of variation of the gaps: variance over squared mean.

        >>> print(mj.Poisson(2.0).scv())
        1.0
        """
        return _evaluate(gaps.scv, self)

    def autocorrelation(self, lags: checks.Numbers) -> Float[Array, "*lags"]:
        """The correlation of two gaps that lie `lags` packets apart.

        >>> print(mj.MMPP([[-0.4, 0.4], [0.1, -0.1]], [1.5, 0.3]).autocorrelation([0, 1, 2]).round(4))
        [1.     0.122  0.0762]
        """
        whole = checks.counts("lags", lags, MAX_LAG)
        longest = MAX_LAG if checks.is_traced(whole) else int(whole.max(initial=0))
        # Few choices of the number of squarings, so that few programs are compiled.
        bits = 4 if longest < 16 else 12 if longest < 4096 else MAX_LAG.bit_length()
        return _evaluate(gaps.autocorrelation, self, whole, static=(bits,))

    def idc(self, t: checks.Numbers) -> Float[Array, "*t"]:
        """The index of dispersion for counts, Var N(t) / E N(t), in steady state. `t` may be infinite.

        >>> print(mj.MMPP([[-0.4, 0.4], [0.1, -0.1]], [1.5, 0.3]).idc([0.0, 1.0, np.inf]).round(4))
        [1.     1.3636 2.7067]
        """
        time = checks.real_array("t", t)
        return _evaluate(gaps.dispersion, self, checks.guard(time, time >= 0, "t must not be negative or NaN."))

    def count_pmf(self, t: checks.Numbers, max_count: int) -> Float[Array, "*t counts"]:
        """The probabilities of 0 to `max_count` packets in a time `t`, from the stationary phase.

        >>> print(mj.Poisson(2.0).count_pmf(0.5, 2).round(4))
        [0.3679 0.3679 0.1839]
        """
        band = checks.whole_number("max_count", max_count, 0, MAX_COUNT) + 1
        return _evaluate(_count_pmf, self, checks.times("t", t), static=(band,))

    def sample(self, key: Array, n: int) -> Float[Array, " n"]:
        """`n` successive gaps between packets, in steady state.

        >>> mj.Poisson(2.0).sample(jax.random.key(0), 3).shape
        (3,)
        """
        return _evaluate(gaps.sample, self, key, static=(checks.whole_number("n", n, 0, MAX_SAMPLES),))


def _evaluate(
    statistic: Callable[..., Array], model: ArrivalProcess, *args: Array, static: tuple[int, ...] = ()
) -> Array:
    failure = "The statistic is out of the range of floats for this model and argument. Rescale time."
    return checks.answered(_statistic(statistic, static, model, *args), failure, lambda: checked(model))


@tuned_jit(0, 1)
def _statistic(statistic: Callable[..., Array], static: tuple[int, ...], model: ArrivalProcess, *args: Array) -> Array:
    return statistic(checked(model).D, *args, *static)


@jax.jit
def _with_rate(model: Process, rate: Float[Array, ""]) -> Process:
    return model._faster(rate / model.rate())


def _stationary(D: Float[Array, "sizes m m"]) -> Float[Array, " m"]:
    return stationary(D.sum(0))


def _count_pmf(D: Float[Array, "sizes m m"], t: Float[Array, "*t"], band: int) -> Float[Array, "*t counts"]:
    phase = _stationary(D)

    def at(time: Array) -> Array:
        return constant_time(D, time, band).A[:-1].sum(2) @ phase

    return lax.map(at, t.ravel(), batch_size=max(1, 2**20 // (band * D[0].size))).reshape(*t.shape, band)
