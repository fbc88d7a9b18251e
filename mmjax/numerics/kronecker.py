"""Linear systems and exponentials of Kronecker sums, worked out on the factors.

If every factor is A_k = R_k diag(w_k) R_k⁻¹, then A_1 ⊕ … ⊕ A_K has the eigenvectors R_1 ⊗ … ⊗ R_K and the
eigenvalues w_1 ⊕ … ⊕ w_K. The factors are diagonalized by a shifted QR iteration in plain array operations, because
`eig` neither exports for CUDA nor has second derivatives. Derivatives are those of the linear system.

With P = I + M / θ, the exponential of G ⊗ I + V ⊗ M is Σ_n C_n ⊗ Pⁿ, where C_n holds the chances of n events of a
Poisson stream that runs at the rate θ v_i while the chain G is in state i. So the work is on powers of M and on series
of matrices of the size of G. Unlike a diagonalization this subtracts nothing, and holds for a defective M.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Complex, Float

from .checks import poison
from .counting import Series, shift
from .idioms import horner, stochastic
from .iteration import repeat
from .uniformization import evolve

_STEPS_AN_EIGENVALUE = 60
_REFINEMENTS = 4
_RESIDUAL = 1e-13

_FIRST_TERMS = 32
_TERMS = 256
_GROUP = 16
# With this many events on average, the chance of more than _TERMS is below 1e-30.
_MOST_EVENTS = 110.0
_MAX_SQUARINGS = 60


def _unitary_factor(A: Complex[Array, "n n"]) -> Complex[Array, "n n"]:
    """The Q of A = QR, by Householder reflections."""
    index = jnp.arange(A.shape[0])

    def reflect(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        R, Q = carry
        column = jnp.where(index >= k, R[:, k], 0)
        direction = jnp.exp(1j * jnp.angle(column[k]))
        normal = column.at[k].add(direction * jnp.linalg.norm(column))
        length = jnp.linalg.norm(normal)
        normal = normal / jnp.where(length > 0, length, 1)
        return R - 2 * jnp.outer(normal, normal.conj() @ R), Q - 2 * jnp.outer(Q @ normal, normal.conj())

    return lax.fori_loop(0, A.shape[0] - 1, reflect, (A, jnp.eye(A.shape[0], dtype=A.dtype)))[1]


def _schur(A: Complex[Array, "n n"]) -> tuple[Complex[Array, "n n"], Complex[Array, "n n"]]:
    """Triangular T and unitary U with A = U T U*, for A of norm 1. Rows are cleared from the last upwards."""
    n = A.shape[0]
    index = jnp.arange(n)
    identity = jnp.eye(n, dtype=A.dtype)

    def step(carry: tuple[Array, Array, Array, Array]) -> tuple[Array, Array, Array, Array]:
        T, U, last, count = carry
        left = jnp.linalg.norm(jnp.where(index < last, T[last], 0))
        # A turning offset breaks the symmetries that stall the Rayleigh shift, and shrinks as fast as its error.
        shift = T[last, last] + 0.3 * left * jnp.exp(1j * (1.0 + count))
        active = (index <= last)[:, None] & (index <= last)[None, :]
        Q = _unitary_factor(jnp.where(active, T - shift * identity, identity))
        T = Q.conj().T @ T @ Q
        cleared = jnp.linalg.norm(jnp.where(index < last, T[last], 0)) < 1e-15
        return T, U @ Q, last - cleared.astype(last.dtype), count + 1

    T, U, _, _ = lax.while_loop(
        lambda carry: (carry[2] > 0) & (carry[3] < _STEPS_AN_EIGENVALUE * n),
        step,
        (A, identity, jnp.asarray(n - 1), jnp.asarray(0.0)),
    )
    return jnp.triu(T), U


def _diagonalize(A: Complex[Array, "n n"]) -> tuple[Complex[Array, " n"], Complex[Array, "n n"], Complex[Array, "n n"]]:
    """Eigenvalues, eigenvectors as columns, and the inverse of the latter."""
    n = A.shape[0]
    norm = jnp.linalg.norm(A)
    norm = jnp.where(norm > 0, norm, 1)
    T, U = _schur(A / norm)
    values = jnp.diag(T)
    above = jnp.triu(T, 1)
    identity = jnp.eye(n, dtype=A.dtype)

    def substitute(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        vectors, inverse = carry
        row = n - 1 - k
        # Equal eigenvalues are moved apart; iterative refinement makes up for it.
        gaps = values - values[row]
        gaps = jnp.where(jnp.abs(gaps) > 1e-8, gaps, 1e-8)
        entries = above[row] @ vectors / gaps
        return vectors.at[row].add(entries), inverse.at[row].add(-entries @ inverse)

    vectors, inverse = lax.fori_loop(0, n, substitute, (identity, identity))
    return values * norm, U @ vectors, inverse @ U.conj().T


def _along(matrix: Array, tensor: Array, axis: int) -> Array:
    return jnp.moveaxis(jnp.tensordot(matrix, tensor, (1, axis)), 0, axis)


def solve_kronecker_sum(
    factors: Sequence[Complex[Array, "_ _"]], shift: Complex[Array, ""], rhs: Complex[Array, "*sizes"]
) -> Complex[Array, "*sizes"]:
    """Solve (shift I + A_1 ⊕ … ⊕ A_K) x = rhs, where `rhs` has one axis a factor. NaN if the residual stays large."""

    def apply(x: Array) -> Array:
        return sum((_along(A, x, axis) for axis, A in enumerate(factors)), shift * x)

    spectra = [_diagonalize(lax.stop_gradient(A)) for A in factors]
    values = lax.stop_gradient(sum(jnp.ix_(*(spectrum[0] for spectrum in spectra)), shift))
    norm = lax.stop_gradient(sum((jnp.linalg.norm(A) for A in factors), jnp.abs(shift)))

    def solve(bases: list[tuple[Array, Array]], product: Callable[[Array], Array], b: Array) -> Array:
        def refine(_: Array, x: Array) -> Array:
            change = b - product(x)
            for axis, (_, inverse) in enumerate(bases):
                change = _along(inverse, change, axis)
            change = change / values
            for axis, (vectors, _) in enumerate(bases):
                change = _along(vectors, change, axis)
            return x + change

        x = lax.fori_loop(0, _REFINEMENTS, refine, jnp.zeros_like(b))
        solved = jnp.abs(b - product(x)).max() <= _RESIDUAL * (norm * jnp.abs(x).max() + jnp.abs(b).max())
        return x * jnp.where(solved, 1, jnp.nan)

    bases = [(vectors, inverse) for _, vectors, inverse in spectra]
    transposed = [(inverse.T, vectors.T) for vectors, inverse in bases]
    return lax.custom_linear_solve(apply, rhs, functools.partial(solve, bases), functools.partial(solve, transposed))


def _square(series: Series, terms: int) -> Series:
    """A stochastic series times itself, with the terms from the last one on lumped. Groups make it one product."""
    length, size = series.shape[:2]
    reach = np.arange(length + _GROUP)
    shifted = jnp.pad(series, ((_GROUP, _GROUP), (0, 0), (0, 0)))[_GROUP + reach - np.arange(_GROUP)[:, None]]
    parts = jnp.einsum("gjab,jnbc->gnac", series.reshape(-1, _GROUP, size, size), shifted)
    full = jnp.zeros((2 * length, size, size)).at[np.arange(0, length, _GROUP)[:, None] + reach].add(parts)
    kept = full[:terms].at[-1].add(full[terms:].sum(0))
    return kept / kept.sum((0, 2))[:, None]


def _event_counts(G: Float[Array, "k k"], rates: Float[Array, " k"], t: Float[Array, ""]) -> Series:
    """The series C_n, by a short uniformized step and squarings that double its length until it is full."""
    size = len(G)
    growths = (_TERMS // _FIRST_TERMS).bit_length() - 1
    fastest = lax.stop_gradient((rates - jnp.diagonal(G)).max())
    fastest = jnp.where(fastest > 0, fastest, 1)
    more = jnp.ceil(jnp.log2(jnp.maximum(lax.stop_gradient(fastest * t) / 2 ** (growths + 1), 1)))
    events = poison(fastest * t / 2 ** (growths + more), more <= _MAX_SQUARINGS)
    quiet = jnp.eye(size) + (G - jnp.diag(rates)) / fastest
    unit = jnp.zeros((_FIRST_TERMS, size, size)).at[0].set(jnp.eye(size))

    def one_event(total: Array, order: Array) -> Array:
        return unit + events / order * (total @ quiet + shift(total) * (rates / fastest))

    series = jnp.exp(-events) * horner(one_event, unit, jnp.arange(1.0, _FIRST_TERMS))
    for _ in range(growths):
        series = _square(series, 2 * len(series))
    return repeat(lambda _, series: _square(series, _TERMS), series, more, _MAX_SQUARINGS)


def by_factors(G: Float[Array, "k k"], speeds: Float[Array, " k"], M: Float[Array, "n n"], t: Array) -> Array:
    """exp((G ⊗ I + diag(speeds) ⊗ M) t) for two generators.

    A time with more events than the series holds is still exact if the powers of P have settled by then. If not, the
    result for a shorter time is squared at full size.
    """
    size = len(G) * len(M)
    # Above the largest rate, so that P has no period.
    theta = 1.125 * lax.stop_gradient(-jnp.diagonal(M).min())
    theta = jnp.where(theta > 0, theta, 1)
    P = jnp.eye(len(M)) + M / theta
    powers = lax.scan(lambda power, _: (power @ P, power), jnp.eye(len(M)), length=_TERMS)[1]
    settled = (jnp.abs(powers[-1] - powers[_TERMS // 2]) <= 1e-13 * powers[-1]).all()
    events = lax.stop_gradient(theta * speeds.max() * t)
    squarings = jnp.where(settled, 0, jnp.ceil(jnp.log2(jnp.maximum(events / _MOST_EVENTS, 1))))
    counts = _event_counts(G, theta * speeds, poison(t / 2**squarings, squarings <= _MAX_SQUARINGS))

    matrix = jnp.einsum("nij,nab->iajb", counts, powers).reshape(size, size)
    return repeat(lambda _, matrix: stochastic(matrix @ matrix), matrix, squarings, _MAX_SQUARINGS)


def generator(G: Float[Array, "k k"], speeds: Float[Array, " k"], M: Float[Array, "n n"]) -> Array:
    """G ⊗ I + diag(speeds) ⊗ M."""
    return jnp.kron(G, jnp.eye(len(M))) + jnp.kron(jnp.diag(speeds), M)


def exponential(G: Float[Array, "k k"], speeds: Float[Array, " k"], M: Float[Array, "n n"], t: Array) -> Array:
    """The same as `by_factors`, but at full size where one factor is so small that this costs less."""
    k = len(G)
    n = len(M)
    if 30 * (k * n) ** 3 < _TERMS * (3 * _TERMS * k**3 + n**3 + (k * n) ** 2):
        return evolve(generator(G, speeds, M)[None], t, 0)[0][0]
    return by_factors(G, speeds, M, t)
