"""Where to sample a Laplace transform, and with what weights.

On the line Re s = σ the trapezoid rule gives f(t) ≈ (2 / T) Re Σ_j F(σ + 2πij / T) e^{s_j t}, a Fourier series of
period T. A smooth taper ends the series, which converges fast wherever f is smooth near t.

If f jumps or kinks at the multiples of a step δ, the series also has a cluster of terms around each harmonic of
1 / δ, and these fall off slowly. With T a multiple of δ, the terms at one offset from the harmonics are a rational
function of the harmonic's number. The far ones are therefore interpolated from a few and summed in closed form,
which is as accurate next to a jump as anywhere else, and gives the limit from the right at the jump itself.
"""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float, Int

# The copy of f one period later is damped by e^-DAMPING; rounding errors grow by the root of its inverse.
DAMPING = 25.0
# A period this many times longer, with more damping, costs as many times the terms and keeps four more digits.
STRETCH, STRETCHED_DAMPING = 4, 36.0
BLOCK = 48
MIN_HARMONICS, MAX_HARMONICS = 4, 64
_SHARPNESS = 32.0
_FAR = np.array([4, -4, 6, -6, 8, -8, 12, -12, 32, -32, 5, -5]) / 4
# A time this close to a jump, relatively, is taken to lie on it.
ON_JUMP = 1e-12


class Rule(NamedTuple):
    """One way to sum the series. With no harmonics it is the plain tapered sum."""

    shift: Float[Array, ""]  # the line lies damping / period to the right of this
    period: Float[Array, ""]
    stretch: Int[Array, ""]  # 1 or STRETCH; the period is about twice this times t
    terms: Int[Array, ""]  # where the taper ends
    harmonics: Int[Array, ""]  # how many are summed one by one
    spacing: Int[Array, ""]  # terms from one harmonic to the next, odd; or the centre of a plain sum's probe, or 0

    def damping(self) -> Float[Array, ""]:
        return jnp.where(self.stretch > 1, STRETCHED_DAMPING, DAMPING)

    def width(self) -> Int[Array, ""]:
        """The terms taken at each harmonic."""
        return jnp.where(self.harmonics > 0, jnp.minimum(self.terms, (self.spacing + 1) // 2), self.terms)

    def size(self, probe: bool = True) -> Int[Array, ""]:
        """The number of samples."""
        plain = self.terms + BLOCK * (probe & (self.spacing > 0))
        return jnp.where(self.harmonics > 0, self.width() * (2 * self.harmonics - 1 + len(_FAR)), plain)


def lattice_rule(shift: Array, t: Array, step: Array, terms: Any, harmonics: Any, stretch: Any = 1) -> Rule:
    """The rule for times up to `t` of a function that is smooth between the multiples of `step`."""
    spacing = 2 * jnp.ceil(jnp.minimum(stretch * t / step, 2.0**40)).astype(int) + 1
    return Rule(shift, spacing * step, jnp.asarray(stretch), jnp.asarray(terms), jnp.asarray(harmonics), spacing)


def _bump(x: Array) -> Array:
    """The exponential of a semicircle, which is about as concentrated in frequency as a window can be."""
    return jnp.exp(_SHARPNESS * (jnp.sqrt(jnp.maximum(1 - x**2, 0)) - 1))


@functools.cache
def _taper_coefficients() -> np.ndarray:
    bump = np.polynomial.Chebyshev.interpolate(lambda x: np.exp(_SHARPNESS * (np.sqrt(1 - x**2) - 1)), 64)
    area: Any = bump.integ(lbnd=1)
    return area.coef / area(-1)


def _taper(x: Array) -> Array:
    """Falls smoothly from 1 at x = 0 to 0 at x = 1."""
    y = jnp.clip(2 * x - 1, -1, 1)

    def clenshaw(sums: tuple[Array, Array], coefficient: Array) -> tuple[tuple[Array, Array], None]:
        return (coefficient + 2 * y * sums[0] - sums[1], sums[0]), None

    last, before = lax.scan(clenshaw, (0 * y, 0 * y), jnp.asarray(_taper_coefficients()), reverse=True)[0]
    return last - y * before


@functools.cache
def _far_tables() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A quadrature on the upper unit half-circle, and two interpolations through the far harmonics."""
    nodes, weights = np.polynomial.legendre.leggauss(256)
    arc = np.exp(0.5j * np.pi * (nodes + 1))
    bases = np.zeros((2, len(_FAR), len(_FAR)))
    for basis, x in zip(bases, (1 / _FAR, 1 / _FAR[:-2]), strict=True):
        for i, node in enumerate(x):
            others = np.delete(x, i)
            basis[: len(x), i] = node * np.poly(others)[::-1] / np.prod(node - others)
    return arc, 0.5j * np.pi * weights * arc, bases


def _far_weights(harmonics: Array, phase: Float[Array, " times"]) -> Complex[Array, "2 times far"]:
    """Weights on the far harmonics that give Σ c(k) e^{2πik phase} over |k| ≥ harmonics, by two rules.

    c is a polynomial in 1 / k times k, since derivatives make it grow. Each power's sum is a contour integral.
    """
    arc, element, bases = _far_tables()
    radius, powers = harmonics - 0.5, np.arange(-1, len(_FAR) - 1)
    turn = 2j * np.pi * radius * arc
    integrand = (radius * element / (jnp.exp(turn) - 1))[:, None] * (1 / arc[:, None]) ** powers
    upper, lower = (jnp.exp(turn * part[:, None]) @ integrand for part in (phase, 1 - phase))
    sums = -(upper + (-1.0) ** powers * lower) * (harmonics / radius) ** powers
    return sums @ bases


def samples(
    rule: Rule, index: Int[Array, " n"], t: Float[Array, " times"]
) -> tuple[Complex[Array, " n"], Complex[Array, "3 times n"]]:
    """The rule's points s with these indices, and three sets of weights on F(s), to be multiplied by e^{t Re s}.

    The real part of the first sum is f(t). The moduli of the others estimate what the taper cuts off, and what
    the harmonics beyond it add.
    """
    lattice, width = rule.harmonics > 0, rule.width()
    group, offset = jnp.divmod(index, width)
    near = 2 * rule.harmonics - 1
    far = jnp.clip(group - near, 0, len(_FAR) - 1)
    is_far, is_probe = lattice & (group >= near), ~lattice & (group > 0)
    harmonic = jnp.where(is_far, jnp.asarray(_FAR)[far] * rule.harmonics, group - rule.harmonics + 1)
    from_centre = index - rule.terms - BLOCK // 2
    plain = jnp.where(is_probe, rule.spacing + rule.stretch * from_centre, offset)
    term = jnp.where(lattice, harmonic * rule.spacing + offset, plain)
    s = rule.shift + (rule.damping() + 2j * np.pi * term) / rule.period

    steps = t * rule.spacing / rule.period
    phase = steps - jnp.floor(lax.stop_gradient(steps) * (1 + ON_JUMP))
    fine, coarse = lax.cond(
        lattice,
        lambda: _far_weights(rule.harmonics, phase)[..., far],
        lambda: jnp.zeros((2, len(t), len(index)), complex),
    )
    turns = jnp.where(lattice, offset, term) * t[:, None] / rule.period
    turns = turns + jnp.where(lattice & ~is_far, harmonic, 0) * phase[:, None]
    wave = jnp.exp(2j * np.pi * turns) * jnp.where(index < rule.size(), 2 / rule.period, 0)

    late, early = _taper((offset / rule.terms - np.array([[0.375], [0.2]])) / 0.625)
    whole = lattice & (2 * width > rule.spacing)
    share = jnp.where(is_probe, 0, jnp.where(offset == 0, 0.5, 1))
    kept, doubted = share * jnp.where(whole, 1, late), share * jnp.where(whole, 0, 4 * (late - early))
    summed = wave * jnp.where(is_far, fine, 1)
    probed = jnp.where(is_probe, rule.stretch * _bump(2 * from_centre / BLOCK), 0)
    beyond = jnp.where(is_far, kept * (fine - coarse), probed)
    return s, jnp.stack([kept * summed, doubted * summed, beyond * wave])
