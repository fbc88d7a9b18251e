"""The Laplace–Stieltjes transform and the moments of the busy period of the BMAP/G/1 queue.

The transform's matrix G(s) is the least solution of this form of Takács's equation (Neuts 1989; Lucantoni 1991):

    G(s) = E[exp((Σ_k D_k G(s)^k − s I) T)].

It is found by Newton's method. The unknowns are *packed* into one square matrix: G off the diagonal, and on it the
row's deficit 1 − G 1, which keeps its digits when s is small.

The moments come from the power series G(−ε) = Σ_j G_j ε^j. Order j of the equation is G_j = J(G_j) + C_j, where the
linear map J is the same for every j, and C_j holds the lower orders. No coefficient is negative.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Inexact
from scipy.special import factorial

from ...models.service import laws
from ...models.service.laws import ServiceLaw
from ...numerics import newton, stein
from ...numerics.checks import poison
from ...numerics.counting import Series, convolve
from ...numerics.gth import off_diagonal, solve_transient, with_diagonal
from ...numerics.idioms import horner
from .g_matrix import SteadyState, censored_blocks
from .moments import chance_kept, longest_services, service_series

Matrix = Inexact[Array, "m m"]

_STOPPING = newton.Stopping(settled=4e-15, gain=1.0, patience=5, max_steps=3000)

MAX_ORDER = 8
# The general linear equation has m² unknowns.
MAX_GENERAL_PHASES = 64


def busy_transform(
    D: Series, service: ServiceLaw, idle: Float[Array, " m"], s: Complex[Array, ""]
) -> tuple[Complex[Array, " 2"], Bool[Array, ""]]:
    """E[e^{-sB}] and 1 − E[e^{-sB}] for a busy period B, and whether they converge.

    `idle` is the mean time of an idle period in each phase. At a complex s with a negative real part,
    only the flag of the real part tells.
    """
    if laws.is_constant(service):
        # The transform is periodic, and the search is quickest in the period around the real axis.
        time = laws.mean(service)
        s = s - 2j * np.pi * jnp.round(lax.stop_gradient(s.imag * time) / (2 * np.pi)) / time
    (found, jacobian), converges = _by_newton(*lax.stop_gradient((D, service, s)))
    scale = _entry_scale(found, 1e-8)

    # GMRES works on real numbers.
    def joined(parts: Float[Array, "2 m m"]) -> Matrix:
        return lax.complex(*parts) * scale

    def split(packed: Matrix) -> Float[Array, "2 m m"]:
        return jnp.stack([packed.real, packed.imag]) / scale

    def residual(parts: Array) -> Array:
        packed = joined(parts)
        return split(jacobian.step(_serve(D, service, s, packed).packed - packed))

    served = _serve(D, service, s, joined(newton.implicit(residual, split(found))))
    transform = served.blocks[1] @ served.G.sum(1)
    deficit = served.blocks[1:].sum(0) @ served.packed.diagonal()
    return poison(jnp.stack([transform, deficit]) @ idle, converges), converges


class _Served(NamedTuple):
    """One service, during which every arrival is cleared according to a guess of G."""

    packed: Matrix  # the new guess
    G: Matrix
    sojourn: Matrix  # the discounted time in each phase
    blocks: Series  # as `censored_blocks` gives them
    leaving: Complex[Array, " m"]  # minus the row sums of Σ D_k G^k − s I


class _Jacobian(NamedTuple):
    """The Jacobian of the fixed point, taken as E ↦ L E K, where E and K have a further column of deficits.

    That is exact for single arrivals and exponential service, and for any law close in the slowest modes.
    """

    L: Matrix
    K: Complex[Array, "m+1 m+1"]

    def step(self, error: Matrix) -> Matrix:
        """Σ_n Lⁿ error Kⁿ, which cancels a packed error if the Jacobian is right. NaN if it does not contract."""
        change = jnp.column_stack([with_diagonal(error, error.diagonal()), error.diagonal()])
        total = stein.solve(self.L, self.K, change, stochastic=False)
        return off_diagonal(total[:, :-1]) + jnp.diag(total[:, -1])


def _unpacked(packed: Matrix) -> Matrix:
    return with_diagonal(packed, packed.diagonal() - 1)


def _entry_scale(packed: Matrix, least: float) -> Float[Array, "m m"]:
    """Changes in the deficits are measured against the largest of them, and those in G against 1."""
    return jnp.where(np.eye(len(packed), dtype=bool), jnp.abs(packed.diagonal()).max() + least, 1)


def _serve(D: Series, service: ServiceLaw, s: Complex[Array, ""], packed: Matrix) -> _Served:
    blocks = censored_blocks(D.astype(complex), _unpacked(packed))
    ending = blocks[1:].sum(0) @ packed.diagonal()
    # The deficits lead to one more state, which makes the matrix a generator.
    generator = with_diagonal(jnp.pad(jnp.column_stack([blocks[0], ending]), ((0, 1), (0, 0))))
    G, sojourn = (series[0, :-1, :-1] for series in laws.counts(service, generator[None], 0, s))
    leaving = s + ending
    return _Served(off_diagonal(G) + jnp.diag(sojourn @ leaving), G, sojourn, blocks, leaving)


def _jacobian(served: _Served, packed: Matrix, service: ServiceLaw) -> _Jacobian:
    G = _unpacked(packed)
    rates = jnp.abs(served.blocks[1:]).sum((1, 2))
    residual_service = served.sojourn / laws.mean(service)
    K = horner(lambda later, share: share * residual_service + G @ later, jnp.zeros_like(G), rates / rates.sum())
    K = jnp.vstack([jnp.column_stack([K, 1 - K.sum(1)]), np.eye(len(K) + 1)[-1]])
    return _Jacobian(served.sojourn @ served.blocks[1:].sum(0), K)


def _within_the_law(served: _Served, service: ServiceLaw) -> Bool[Array, ""]:
    """For a real s, whether the growth during a service is slower than the decay of the law's tail."""
    decay = jnp.minimum(laws.decay_rate(service), 1e30 / laws.mean(service))
    return (solve_transient(served.blocks[0], served.leaving + decay, jnp.ones_like(served.leaving)).real > 0).all()


def _by_newton(D: Series, service: ServiceLaw, s: Complex[Array, ""]) -> tuple[tuple[Matrix, _Jacobian], Array]:
    """From G = 0 the iterates rise to the least solution. Left of the abscissa of convergence they break down."""

    def step(old: tuple[Matrix, _Jacobian]) -> tuple[tuple[Matrix, _Jacobian], Array]:
        packed = old[0]
        served = _serve(D, service, s, packed)
        jacobian = _jacobian(served, packed, service)
        error = served.packed - packed
        move = jacobian.step(error)
        # Where the Jacobian does not contract, a plain step of the fixed point stands in.
        contracts = jnp.isfinite(move).all()
        move = jnp.where(contracts, move, error)
        jacobian = _Jacobian(*(jnp.where(contracts, factor, 0) for factor in jacobian))
        change = (jnp.abs(move) / _entry_scale(served.packed, 1e-20)).max()
        sound = (s.real >= 0) | contracts & ((s.imag != 0) | _within_the_law(served, service))
        return (packed + move, jacobian), poison(change, sound)

    phases = D.shape[-1]
    unknown = _Jacobian(*(jnp.zeros((size, size), complex) for size in (phases, phases + 1)))
    return newton.converge(step, (jnp.eye(phases, dtype=complex), unknown), _STOPPING)


def busy_moments(state: SteadyState, G: Matrix, order: int) -> Float[Array, " order"]:
    """The moments from 1 to `order` of a busy period in steady state, given G."""
    unit = lax.stop_gradient(laws.mean(state.service))
    keep = chance_kept(order)
    powers = np.arange(order + 1)
    solve = _linear_solver(state, G, keep)
    # While one very long service lasts, the busy period grows by 1 / (1 − load) for each unit of its time.
    missed = longest_services(state, order - 1) / (1 - state.load) ** powers[1:, None, None]

    def next_order(series: Series, j: Array) -> tuple[Series, None]:
        exponent = _after_arrivals(state.D, series).at[0].set(state.blocks[0]).at[1].add(jnp.eye(len(G)) / unit)
        known = _during_service(exponent, state.service, keep)[j]
        return series.at[j].set(solve(known + missed[j - 1])), None

    series, _ = lax.scan(next_order, jnp.zeros((order + 1, *G.shape)).at[0].set(G), jnp.arange(1, order + 1))
    totals = _after_arrivals(state.D, series).sum(2) @ state.g
    moments = totals / totals[0] * factorial(powers) * unit**powers
    finite = service_series(state.service, order - 1)[1]
    return (moments + jnp.where(finite, 0, jnp.inf))[1:]


def _after_arrivals(D: Series, series: Series) -> Series:
    """The power series of Σ_{k ≥ 1} D_k G^k."""
    padded = jnp.pad(series, ((0, 1), (0, 0), (0, 0)))  # the extra block takes the orders that are cut off
    total = horner(lambda above, block: convolve(above.at[0].add(block), series).at[-1].set(0), D[-1] @ padded, D[1:-1])
    return total[:-1]


def _during_service(exponent: Series, service: ServiceLaw, keep: float) -> Series:
    """The power series of E[exp(exponent T)], as the counts of marks so rare that they leave the chain unchanged."""
    rarity = keep ** np.arange(len(exponent))[:, None, None]
    marked = exponent * rarity
    marked = marked.at[0].set(with_diagonal(marked[0], marked[1:].sum((0, 2))))
    return laws.counts(service, marked, len(exponent)).A[:-1] / rarity


def _linear_solver(state: SteadyState, G: Matrix, keep: float) -> Callable[[Matrix], Matrix]:
    """The function from C to the X with X = J(X) + C."""
    service = state.service
    if len(state.D) == 2 and laws.is_exponential(service):
        # The queue is a QBD, and J(X) = L X G.
        L = solve_transient(state.blocks[0], jnp.tile(service.exit_rates, len(G)), state.D[1])
        return functools.partial(stein.solve, L, G, stochastic=True)
    if len(G) > MAX_GENERAL_PHASES:
        raise ValueError(
            f"With no buffer limit, higher moments of a busy period take at most {MAX_GENERAL_PHASES} arrival phases, "
            f"unless arrivals are single and service is Exponential; got {len(G)}. Use fewer, or a finite buffer."
        )

    def effect(entry: Array) -> Array:
        change = _after_arrivals(state.D, jnp.stack([G, entry.reshape(G.shape)]))
        return _during_service(change.at[0].set(state.blocks[0]), service, keep)[1].ravel()

    # The matrix of J is built from its effect on each entry of G.
    eye = jnp.eye(G.size)
    J = lax.map(jax.checkpoint(effect), eye, batch_size=len(G)).T
    inverse = solve_transient(J, 1 - J.sum(1), eye)
    return lambda known: (inverse @ known.ravel()).reshape(G.shape)
