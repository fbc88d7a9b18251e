"""The double transform of a semi-Markov accumulation process X (Jean-Marie 2005), and its inversion.

With S = diag(H_i(μ + φ_i(ν))) from the sojourns' Laplace–Stieltjes transforms, and L = diag(1 / (μ + φ_i(ν))),

    K(μ, ν) = ∫ e^{-μt} E[e^{-ν X(t)}; state at t] dt = (I − S P)⁻¹ L (I − S).

P is the chain of the states, and φ_i is the Laplace exponent of X in the state i: there E[e^{-ν X(t)}] = e^{-t φ_i(ν)}.
Both inversions are tapered Fourier series (Abate and Whitt 1992). Every result comes twice, from the full series and
from one of half the length in each direction, and the difference estimates its error.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Inexact
from scipy.special import erfc

from ...models.accumulation import Accumulation, laplace_exponent, mean_sojourns
from ...models.base import checked
from ...models.service import laws
from ...models.service.remainders import by_differences, remainders
from ...numerics.checks import poison
from ...numerics.compiling import tuned_jit
from ...numerics.frozen import replace
from ...numerics.gth import solve_transient
from ...numerics.idioms import no_slope_at_zero

_PERIOD = 3.0
_DAMPING = 27.0
_DEVIATIONS = 9.0
_MARGIN = 0.15
# What the inversion in time makes of the rounding in a transform of a function of size 1.
ROUNDING = 1e-11

Start = Float[Array, " m"] | None


def _sojourn_transforms(process: Accumulation, s: Inexact[Array, "n m"], careful: bool) -> list[Array]:
    """For each state E[e^{-sT}], and the transforms of the tails of T and of its residual life times the mean.

    They keep their digits near s = 0 only if `careful`, which costs more.
    """
    if careful:
        parts = [remainders(law, column) for law, column in zip(process.sojourns, s.T, strict=True)]
        return [jnp.stack(part, 1) for part in zip(*parts, strict=True)]
    S = jnp.stack([laws.lst(law, column) for law, column in zip(process.sojourns, s.T, strict=True)], 1)
    return list(by_differences(mean_sojourns(process), s, S))


@tuned_jit()
def kernels(process: Accumulation, mu: Array, nu: Array) -> Inexact[Array, "... m m"]:
    """K at each pair of points, and NaN where it does not converge."""
    process = checked(process)

    def at(mu: Array, nu: Array) -> Array:
        s = mu + laplace_exponent(process, nu)
        S, lasting, _ = (part[0] for part in _sojourn_transforms(process, s[None], careful=True))
        return poison(solve_transient(S[:, None] * process.P, s * lasting, jnp.diag(lasting)), s.real.min() > 0)

    return jnp.vectorize(at, signature="(),()->(m,m)")(mu, nu)


def _by_first_state(process: Accumulation, start: Start, allowed: Array, s: Array, parts: list[Array]) -> Array:
    """The double transform over the paths that make only `allowed` moves, by the state that they start in."""
    P = process.P * allowed
    barred = (process.P * ~allowed).sum(1)

    def at(s: Array, S: Array, lasting: Array, residual: Array) -> Array:
        fresh = solve_transient(S[:, None] * P, s * lasting + S * barred, lasting)
        if start is not None:
            return start * fresh
        return process.stationary() * (residual + lasting * (P @ fresh)) / mean_sojourns(process)

    return jax.vmap(at)(s, *parts)


def _over_all_paths(process: Accumulation, start: Start, s: Inexact[Array, "n m"]) -> Inexact[Array, " n"]:
    """The double transform at the points where μ + φ(ν) = s."""
    return _by_first_state(process, start, jnp.array(True), s, _sojourn_transforms(process, s, careful=True)).sum(1)


def _taper(terms: int) -> np.ndarray:
    """The weights of the terms 0, 1, ... in the full series and in the half."""
    return erfc(12 * (np.arange(terms) * np.array([[1], [2]]) / terms - 0.6)) / 2


def _in_time(transform: Callable[[Array], Array], t: Float[Array, ""], terms: int) -> Complex[Array, "2 *rest"]:
    """A complex function at the time t, from its transform."""
    index = np.arange(1 - terms, terms)
    period = _PERIOD * lax.stop_gradient(t)
    mu = (_DAMPING + 2j * np.pi * index) / period
    return (_taper(terms)[:, np.abs(index)] * jnp.exp(mu * t) / period) @ transform(jnp.asarray(mu))


def laplace_at(process: Accumulation, start: Start, t: Array, nu: Array, terms: int) -> tuple[Array, Array]:
    """E[e^{-ν X(t)}] twice, and the bound on it against which rounding counts."""
    exponent = laplace_exponent(process, nu)
    centre = lax.stop_gradient(exponent.real.min() + 0.5j * (exponent.imag.min() + exponent.imag.max()))

    def transform(mu: Array) -> Array:
        return _over_all_paths(process, start, mu[:, None] + exponent - centre)

    return _in_time(transform, t, terms) * jnp.exp(-centre * t), jnp.exp(-centre.real * t)


def moments_at(process: Accumulation, start: Start, t: Array, order: int, terms: int) -> Float[Array, "2 order"]:
    """The moments of X(t) from 1 to `order`, twice."""

    def derivatives(highest: int, nu: Array) -> Array:
        """E[e^{ν X(t)}] and its derivatives in ν."""
        if highest:
            values, slopes = jax.jvp(functools.partial(derivatives, highest - 1), (nu,), (jnp.ones(()),))
            return jnp.hstack([values, slopes[:, -1:]])
        exponent = laplace_exponent(process, -nu)
        return _in_time(lambda mu: _over_all_paths(process, start, mu[:, None] + exponent), t, terms).real[:, None]

    return derivatives(order, jnp.zeros(()))[:, 1:]


class FourierLaw(NamedTuple):
    """The distribution of X(t), twice: atoms, and a Fourier series of the rest, which lies from `low` to `high`."""

    places: Float[Array, " atoms"]
    masses: Float[Array, "2 atoms"]
    misplaced: Float[Array, ""]  # the mass of the atoms if they did not all find room
    low: Float[Array, ""]
    high: Float[Array, ""]
    centre: Float[Array, ""]
    frequencies: Float[Array, " terms"]
    coefficients: Complex[Array, "2 terms"]


def law_at(process: Accumulation, start: Start, t: Float[Array, ""], terms: int) -> FourierLaw:
    """The paths that keep one drift and have no diffusion end on a lattice; they are inverted apart from the rest."""
    fixed, time = lax.stop_gradient((process, t))
    smooth = fixed.variance > 0
    alike = (fixed.drift[:, None] == fixed.drift) & ~smooth[:, None] & ~smooth
    jumps = fixed.jump_rate.max() * time
    most_jumps = jnp.where(jumps > 0, jumps + _DEVIATIONS * jnp.sqrt(jumps) + 15, 0)
    spread = _DEVIATIONS * jnp.sqrt(fixed.variance.max() * time)
    low = fixed.drift.min() * time - spread
    high = fixed.drift.max() * time + spread + most_jumps
    frequencies = 2 * np.pi * np.arange(terms) / jnp.where(high > low, (1 + 2 * _MARGIN) * (high - low), 1)
    middle = (fixed.drift.min() + fixed.drift.max()) / 2

    def both_parts(point: tuple[Array, Array]) -> Array:
        """The characteristic function of the rest, and the generating function of the jumps on the lattice paths."""
        nu, drift = point

        def transform(mu: Array) -> Array:
            s = mu[:, None] + laplace_exponent(replace(process, drift=drift), nu)
            parts = _sojourn_transforms(process, s, careful=False)
            moves = jnp.stack([jnp.ones_like(alike), alike])
            every, lattice = jax.vmap(lambda allowed: _by_first_state(process, start, allowed, s, parts))(moves)
            return jnp.hstack([(every - lattice * ~smooth).sum(1, keepdims=True), lattice * ~smooth])

        return _in_time(transform, t, terms)

    def sweep(nu: Array, drift: Array, needed: Array) -> Array:
        def if_needed(point: tuple[Array, Array]) -> Array:
            empty = jnp.zeros((2, len(drift) + 1), complex)
            return lax.cond(point[1], jax.checkpoint(both_parts), lambda _: empty, (point[0], drift))

        return lax.map(if_needed, (nu, needed))

    drifts = jnp.stack([process.drift - middle, jnp.zeros_like(process.drift)])
    angles = jnp.stack([frequencies, np.pi * np.arange(terms) / (terms - 1)])
    # With no jumps one value of the generating function tells all; with one drift and no diffusion there is no rest.
    needed = jnp.stack([jnp.full(terms, ~alike.all()), (jumps > 0) | (np.arange(terms) == 0)])
    rest, lattice = lax.map(lambda row: sweep(*row), (1j * angles, drifts, needed))
    lattice = jnp.where(jumps > 0, lattice, lattice[0])[..., 1:]
    masses = jnp.fft.irfft(lattice, axis=0).transpose(1, 2, 0)
    # Switching jumps or diffusion on changes the kind of law.
    masses = masses + no_slope_at_zero(process.jump_rate.sum()) + no_slope_at_zero(process.variance.sum())
    places = (process.drift * t)[:, None] + np.arange(masses.shape[-1])
    misplaced = jnp.where(most_jumps < masses.shape[-1], 0, masses[0].sum())
    coefficients = rest[..., 0].T * _taper(terms)
    atoms = places.ravel(), masses.reshape(2, -1), misplaced
    return FourierLaw(*atoms, low, high, middle * t, frequencies, coefficients)


def curves(law: FourierLaw, x: Float[Array, ""]) -> tuple[Float[Array, " 2"], Float[Array, ""]]:
    """P(X ≤ x) and P(X = x), and an estimate of their absolute error."""
    width = law.high - law.low
    slack = 1e-14 * jnp.maximum(jnp.abs(law.low), jnp.abs(law.high))
    inside = (x > law.low + slack) & (x < law.high - slack)
    origin = law.low - _MARGIN * width
    period = 2 * np.pi / law.frequencies[1]
    point = jnp.where(inside, x, origin)
    at_origin, wave = jnp.exp(1j * (jnp.stack([origin, point]) - law.centre)[:, None] * law.frequencies[1:])
    mass = law.coefficients[:, 0].real
    series = mass * (point - origin) + 2 * (law.coefficients[:, 1:] @ ((wave - at_origin) / law.frequencies[1:])).imag
    cdf = jnp.where(inside, series / period, mass * (x > law.low + slack)) + law.masses @ (law.places <= x + slack)
    atom = law.masses @ (jnp.abs(law.places - x) <= slack)
    # At a jump both series give the midpoint, but the density grows with their length.
    jump = 3.3 * jnp.abs(((law.coefficients[0, 1:] - law.coefficients[1, 1:]) @ wave).real) / len(law.frequencies)
    error = jnp.abs(cdf[0] - cdf[1]) + jnp.abs(atom[0] - atom[1]) + inside * jump / 2 + law.misplaced
    return jnp.stack([cdf[0], atom[0]]), lax.stop_gradient(error)
