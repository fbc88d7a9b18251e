"""The likelihood of gaps, and of counts per interval, under an arrival model.

Both are products of one matrix an observation (Rydén 1996): exp(D0 x) D1 for a gap x, and the counting matrix P(k, t)
for k packets in an interval t. `forward_backward.py` takes the product.

The matrix M(x) of a gap comes from a table, so that no gap needs an exponential of its own.
With θ the largest rate out of a phase and P = I + D0 / θ, write θx = Σ_p d_p 32^p + r, with digits d_p and r < 1. Then

    M(x) = Π_p exp(D0 d_p 32^p / θ) · Σ_j e^{−r} r^j / j! P^j D1.

The table holds the matrix of every digit at every place, and the P^j D1 / j!. The sum is uniformization (Jensen 1953).
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

import mmjax as mj
from fitting import inputs
from fitting.likelihood.exponentials import TAYLOR_TERMS, doublings
from fitting.likelihood.forward_backward import Lanes, Rows, Vector, log_likelihood_of
from mmjax.numerics.checks import answered, poison
from mmjax.numerics.gth import with_diagonal
from mmjax.numerics.iteration import largest_in_batch
from mmjax.numerics.small import product, row_sums
from mmjax.numerics.uniformization import evolve

Samples = ArrayLike | Sequence[float]

_DIGIT_BITS = 5
_BASE = 2**_DIGIT_BITS
_PLACES = 9
_IMPOSSIBLE = (
    "One of the {name} is impossible under the model, or too far from its time scale for float64. "
    "Check that the model and the {name} have the same unit of time."
)


def log_likelihood(model: mj.ArrivalProcess, gaps: Samples) -> Float[Array, ""]:
    """The log of the joint density of successive gaps, from the stationary phase at an arrival.

    With π that phase distribution it is log π exp(D0 x₁) D1 ⋯ exp(D0 xₙ) D1 **1**. It works under `jit`, `vmap` and
    `grad`, in the model and in the gaps. A zero gap that the model cannot produce gives −inf.

    Args:
        model: An arrival model without batches.
        gaps: Times between packets.

    >>> print(f"{fitting.log_likelihood(mj.MMPP([[0.0]], [2.0]), [0.5, 1.0, 0.25]):.6f}")  # 3 log 2 − 2 × 1.75
    -1.420558
    """
    inputs.require_arrivals("model", model)
    if len(model.D) > 2:
        raise TypeError("model sends batches, so its gaps have no density; use count_log_likelihood.")
    times = jnp.asarray(gaps, float) if inputs.traced(gaps) else inputs.samples("gaps", gaps)
    if times.ndim != 1 or times.size == 0:
        raise ValueError(f"gaps must be a flat list with at least one entry, but has shape {times.shape}.")
    return answered(_of_gaps(model, times), _IMPOSSIBLE.format(name="gaps"))


def count_log_likelihood(model: mj.ArrivalProcess, counts: Samples, interval: ArrayLike) -> Float[Array, ""]:
    """The log of the joint probability of the packet counts of successive intervals, from the stationary phase.

    It works under `jit`, `vmap` and `grad` in the model and the interval.

    Args:
        model: An arrival model, with batches or without.
        counts: Packets in each interval, at most 5,000. The work grows with the square of the largest.
        interval: The length of one interval.

    >>> print(f"{fitting.count_log_likelihood(mj.MMPP([[0.0]], [2.0]), [0, 1, 2], interval=0.5):.6f}")  # −3 − log 2
    -3.693147
    """
    inputs.require_arrivals("model", model)
    counts = inputs.samples("counts", counts)
    if not inputs.are_few_and_whole(counts):
        raise ValueError(
            f"counts must be whole numbers up to {inputs.MAX_COUNT:,} for their exact likelihood, but one is "
            f"{counts[(counts % 1 > 0) | (counts > inputs.MAX_COUNT)][0]:,}. fit_counts takes any counts as they are."
        )
    most = int(counts.max()) | 15  # traces with about the same peak share a compilation
    total = _of_counts(model, counts.astype(np.int32), inputs.positive("interval", interval), most)
    return answered(total, _IMPOSSIBLE.format(name="counts"))


def _matrices(model: mj.ArrivalProcess) -> Float[Array, "sizes m m"]:
    """D with its diagonal rebuilt, as the measures have it: a gradient step may have changed the other entries."""
    D = jnp.asarray(model.D)
    return D.at[0].set(with_diagonal(D[0], D[1:].sum((0, 2))))


class _CountTable(NamedTuple):
    P: Float[Array, "m m counts"]

    def forward(self, alpha: Rows, x: Lanes) -> tuple[Rows, Lanes]:
        return product(alpha, self.P[:, :, x.astype(int)]), jnp.zeros_like(x)

    def backward(self, alpha: Vector, x: Lanes, beta: Vector) -> tuple[Vector, "_CountTable", Lanes]:
        counts = x.astype(int)
        slope = jnp.zeros_like(self.P).at[:, :, counts].add(alpha.swapaxes(0, 1) * beta)
        return product(beta, self.P.swapaxes(0, 1)[:, :, counts]), _CountTable(slope), jnp.zeros_like(x)


@partial(jax.jit, static_argnames="most")
def _of_counts(
    model: mj.ArrivalProcess, counts: Int[Array, " n"], interval: Float[Array, ""], most: int
) -> Float[Array, ""]:
    # This takes short steps, which keep the far tail right even where each packet takes several changes of phase.
    P = evolve(_matrices(model), interval, most + 1, conservative=False)[0]
    total = log_likelihood_of(_CountTable(jnp.moveaxis(P, 0, 2)), model.stationary(), counts.astype(float))
    return poison(total, jnp.isfinite(total))


@jax.jit
def _of_gaps(model: mj.ArrivalProcess, gaps: Float[Array, " n"]) -> Float[Array, ""]:
    D0, D1 = _matrices(model)
    flow = model.stationary() @ D1
    total = log_likelihood_of(GapTable.of(D0, D1), flow / flow.sum(), gaps)
    longest = float(_BASE) ** _PLACES / _theta(D0)
    in_range = jnp.all((gaps >= 0) & (gaps < longest))
    # Only a zero gap can have density 0; otherwise −inf is underflow.
    return poison(total, in_range & (jnp.isfinite(total) | jnp.any(gaps == 0)))


class GapTable(NamedTuple):
    """`digits[p, :, :, d]` is exp(D0 d 32^p / θ) over the scale whose log is `log_scales[p, d]`."""

    D0: Float[Array, "m m"]
    digits: Float[Array, "places m m base"]
    log_scales: Float[Array, "places base"]
    series: Float[Array, "m m terms"]

    @classmethod
    def of(cls, D0: Float[Array, "m m"], D1: Float[Array, "m m"]) -> GapTable:
        theta = _theta(D0)
        times = jnp.arange(float(_BASE)) / (_BASE * theta)
        waits, log_scales = doublings(D0[..., None], D1.sum(1)[:, None], times, _DIGIT_BITS * _PLACES + 1)
        places = slice(_DIGIT_BITS, None, _DIGIT_BITS)

        P = jnp.eye(len(D0)) + D0 / theta
        # An entry may need a jump through every phase before its series even begins.
        series = lax.scan(lambda term, j: (P @ term / j, term), D1, jnp.arange(1.0, len(D0) + TAYLOR_TERMS))[1]
        return cls(D0, waits[places], log_scales[places], jnp.moveaxis(series, 0, 2))

    def forward(self, alpha: Rows, x: Lanes) -> tuple[Rows, Lanes]:
        whole, r = self._split(x)
        alpha, log_scale, _ = self._through_digits(alpha, whole)
        return product(alpha, self.series @ self._powers(r)), log_scale - r

    def backward(self, alpha: Vector, x: Lanes, beta: Vector) -> tuple[Vector, GapTable, Lanes]:
        """The slope in each factor of M(x) is the outer product of the α that reaches it and the β that follows it."""
        whole, r = self._split(x)
        last_alpha, _, alphas = self._through_digits(alpha, whole)
        beta, series_slope = _back_through(self.series, self._powers(r), last_alpha, beta)
        longest = largest_in_batch(whole.max())

        def back(beta: Vector, place: tuple[Array, Array, Vector]) -> tuple[Vector, Array]:
            matrices, shift, alpha = place
            return lax.cond(
                longest >> shift > 0,
                lambda: _back_through(matrices, _one_hot_digit(whole, shift), alpha, beta),
                lambda: (beta, jnp.zeros_like(matrices)),
            )

        beta, digits_slope = lax.scan(back, beta, (self.digits, _shifts(), alphas), reverse=True)
        slopes = GapTable(jnp.zeros_like(self.D0), digits_slope, jnp.zeros_like(self.log_scales), series_slope)
        return beta, slopes, row_sums(product(alpha, self.D0[..., None]) * beta)[0, 0]  # dM/dx = D0 M

    def _split(self, x: Lanes) -> tuple[Int[Array, " lanes"], Lanes]:
        events = x * _theta(self.D0)
        whole = jnp.floor(lax.stop_gradient(events))
        return whole.astype(int), events - whole

    def _powers(self, r: Lanes) -> Float[Array, "terms lanes"]:
        """r^j from the binary digits of j. That is one kernel, and unlike `r ** j` it has all its derivatives at 0."""
        j = np.arange(self.series.shape[-1])[:, None]
        factors = [jnp.where(j >> bit & 1, r[None] ** 2**bit, 1) for bit in range(len(j).bit_length())]
        return reduce(jnp.multiply, factors)

    def _through_digits(self, alpha: Rows, whole: Int[Array, " lanes"]) -> tuple[Rows, Lanes, Array]:
        """α times the matrices of all digits, the log of their scale, and the α that reached each place."""
        longest = largest_in_batch(whole.max())

        def advance(state: tuple[Rows, Lanes], place: tuple[Array, Array, Array]) -> tuple[tuple[Rows, Lanes], Rows]:
            alpha, log_scale = state
            matrices, log_scales, shift = place

            def multiply() -> tuple[Rows, Lanes]:
                pick = _one_hot_digit(whole, shift)
                return product(alpha, matrices @ pick), log_scale + log_scales @ pick

            return lax.cond(longest >> shift > 0, multiply, lambda: state), alpha

        start = (alpha, jnp.zeros(len(whole)))
        (alpha, log_scale), alphas = lax.scan(advance, start, (self.digits, self.log_scales, _shifts()))
        return alpha, log_scale, alphas


def _shifts() -> Int[Array, " places"]:
    return _DIGIT_BITS * jnp.arange(_PLACES)


def _theta(D0: Float[Array, "m m"]) -> Float[Array, ""]:
    return lax.stop_gradient(-jnp.diag(D0).min())


def _one_hot_digit(whole: Int[Array, " lanes"], shift: Int[Array, ""]) -> Float[Array, "base lanes"]:
    """A product with this picks the matrices as fast as indexing, and sums their slopes far faster than a scatter."""
    return jax.nn.one_hot((whole >> shift) % _BASE, _BASE, dtype=float, axis=0)


def _back_through(
    matrices: Float[Array, "m m k"], weights: Float[Array, "k lanes"], alpha: Vector, beta: Vector
) -> tuple[Vector, Float[Array, "m m k"]]:
    """F β for the factor F = matrices @ weights, and the slope of α F β in `matrices`."""
    # The lanes go first here, since XLA is four times as slow at a product over the last axes of both sides.
    outer = alpha[0].T[:, :, None] * beta[0].T[:, None, :]
    slope = jnp.moveaxis(jnp.tensordot(weights, outer, 1), 0, 2)
    return product(beta, matrices.swapaxes(0, 1) @ weights), slope
