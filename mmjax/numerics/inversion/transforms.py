"""Inversion of a transform that the user supplies, with all points in one call of it."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Complex, Float

from .. import checks
from ..idioms import broadcasting
from .series import DAMPING, Rule, lattice_rule, lattice_size, samples

MAX_TERMS = 2**16
MAX_POINTS = 2**24
MAX_INDEX = 10**7
_MAX_POINTS_A_TIME = 2**17
_FIRST_TERMS = 48
# Euler's sum averages this many partial sums, and one more.
_AVERAGED = 11
_HARMONICS = 16
_RTOL = 1e-7
_ATOL = 1e-9


def invert_laplace(
    transform: Callable[[Complex[Array, " n"]], Complex[Array, "*batch n"]],
    t: ArrayLike,
    *,
    period: ArrayLike | None = None,
    terms: int | None = None,
) -> Float[Array, "*batch_t"]:
    """The function f at the times `t` > 0, from its transform F(s) = ∫ e^{-st} f(t) dt.

    `transform` takes a vector of complex s with positive real parts. Any axes before the last in its result
    come before those of `t`. The method is the Fourier series with Euler summation of Abate and Whitt. Its error
    is about 1e-9 of the largest |f| up to 3t, so a far smaller value has few digits; the measures' own `cdf`
    and `sf` do better in tails.

    Args:
        period: give it if f jumps or kinks at the multiples of this time, as under constant service. Euler
            summation cannot follow that, and may not notice it. At a jump the result is the limit from the right.
        terms: the length of the series. By default it doubles until the error estimate passes; under a
            trace it stays at its first value, and an element that needs more is NaN.

    >>> print(mj.invert_laplace(lambda s: 1 / (s + 1), [1.0, 2.0]).round(8))
    [0.36787944 0.13533528]
    >>> staircase = lambda s: 1 / (s * (jnp.exp(s) - 1))
    >>> print(mj.invert_laplace(staircase, [2.999, 3.0], period=1.0).round(6))
    [2. 3.]
    """
    time = checks.positive("t", checks.real_array("t", t))
    if period is not None:
        period = checks.positive("period", checks.real_array("period", period, 0))
    length = _FIRST_TERMS if terms is None else checks.whole_number("terms", terms, 1, MAX_TERMS)
    flat = time.ravel()
    samples_a_term = 1 if period is None else lattice_size(1, _HARMONICS)
    most_for_one_time = _MAX_POINTS_A_TIME // samples_a_term
    if length > most_for_one_time:
        raise ValueError(f"With a period, terms must be at most {most_for_one_time:,}, but got {length:,}.")
    longest = min(MAX_POINTS // max(time.size, 1) // samples_a_term, most_for_one_time)
    if length > longest:
        raise ValueError(f"t and terms ask for over {MAX_POINTS:,} points. Invert the times in parts, or lower terms.")
    while True:
        s, weights = _euler(flat, length) if period is None else _lattice(flat, period, length)
        values = _checked_result("transform", transform(s.ravel()), s.size)
        result, ok = _summed(values.reshape(*values.shape[:-1], *s.shape), weights, jnp.exp(-s[:, 0].real * flat))
        if checks.is_traced(ok) or ok.all() or terms is not None or 2 * length > longest or jnp.isnan(values).any():
            break
        length *= 2
    message = (
        "The series for f(t) does not converge. transform must be finite for Re s > 0, and f smooth near t. If f "
        "jumps at the multiples of one time, pass that as period; if you set terms, raise it; "
        "if t has thousands of times, invert them in parts."
    )
    return checks.guard(result, ok, message).reshape(result.shape[:-1] + time.shape)


def _checked_result(name: str, values: Any, size: int) -> Array:
    values = jnp.asarray(values)
    if values.shape[-1:] != (size,):
        raise ValueError(f"{name} must give one value for each of its {size} points, but gave shape {values.shape}.")
    return values


@functools.partial(jax.jit, static_argnums=1)
@broadcasting
def _euler(t: Float[Array, " times"], terms: int) -> tuple[Array, Array]:
    j = np.arange(terms + _AVERAGED + 2)
    binomial = np.array([math.comb(_AVERAGED, i) for i in range(_AVERAGED + 1)]) / 2**_AVERAGED
    late, early = (np.cumsum(np.pad(binomial, (last, terms + 1 - last))[::-1])[::-1] for last in (terms + 1, terms))
    # One step of the average changes it by about 1 / terms of what a slowly converging series still lacks.
    weights = np.stack([late, terms * (late - early)]) * (-1.0) ** j * np.where(j == 0, 0.5, 1)
    return jnp.asarray(DAMPING / 2 + 1j * np.pi * j) / t[:, None], np.exp(DAMPING / 2) * weights[:, None] / t[:, None]


@functools.partial(jax.jit, static_argnums=2)
@broadcasting
def _lattice(t: Float[Array, " times"], period: Float[Array, ""], terms: int) -> tuple[Array, Array]:
    def at(time: Array) -> tuple[Array, Array]:
        fixed, step = lax.stop_gradient((time, period))
        step = step / jnp.ceil(step / fixed)
        rule = lattice_rule(Rule(period=2 * fixed, terms=2 * terms), step, _HARMONICS)
        s, weights = samples(rule, np.arange(lattice_size(terms, _HARMONICS)), time[None])
        return s, weights[:3, 0] * jnp.exp(s[0].real * time)

    return jax.vmap(at, out_axes=(0, 1))(t)


@jax.jit
@broadcasting
def _summed(
    values: Complex[Array, "*batch times n"], weights: Complex[Array, "sums times n"], damping: Float[Array, " times"]
) -> tuple[Array, Array]:
    sums = jnp.einsum("...tn,ktn->k...t", values, weights)
    typical = damping * (jnp.abs(values) * jnp.abs(weights[0])).sum(-1)
    return sums[0].real, jnp.abs(sums[1:]).sum(0) <= _RTOL * jnp.abs(sums[0].real) + _ATOL * typical


def invert_pgf(
    pgf: Callable[[Complex[Array, " n"]], Complex[Array, "*batch n"]], k: ArrayLike, *, max_k: int | None = None
) -> Float[Array, "*batch_k"]:
    """The coefficients of z^k in the generating function `pgf`, by one FFT on a circle inside the unit disk.

    `pgf` takes a vector of complex z. For probabilities the absolute error is about 1e-14. A traced `k`
    needs a static `max_k`.

    >>> print(mj.invert_pgf(lambda z: jnp.exp(z - 1), [0, 1, 2]).round(6))
    [0.367879 0.367879 0.18394 ]
    """
    if max_k is None and checks.is_traced(k):
        raise checks.StaticValueError("k is traced, so pass max_k, a Python int that it does not exceed.")
    index = checks.counts("k", k, MAX_INDEX if max_k is None else checks.whole_number("max_k", max_k, 0, MAX_INDEX))
    size = 8 << max(int(index.max(initial=0) if max_k is None else max_k), 3).bit_length()
    log_radius = np.log(1e-15) / size
    points = jnp.exp(log_radius - 2j * np.pi * jnp.arange(size // 2 + 1) / size)
    coefficients = jnp.fft.irfft(_checked_result("pgf", pgf(points), len(points)), size)
    on_circle = coefficients[..., jnp.nan_to_num(index).astype(int)]
    result = on_circle * jnp.broadcast_to(jnp.exp(-log_radius * index), on_circle.shape)
    return checks.guard(result, jnp.isfinite(result), "pgf must be finite for |z| < 1.")
