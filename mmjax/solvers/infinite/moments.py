"""The moments of the wait and of the queue length in the BMAP/G/1 queue.

The transforms of Lucantoni (1991) are used in the form of geometric sums, as the Pollaczek–Khinchine formula can be.
With H the Laplace–Stieltjes transform of a service time T, and the blocks D̄_i and Q of `censored_blocks`:

    workload           y_0 (I − L(s))⁻¹,    L(s) = Σ_{i ≥ 1} H(s)^{i−1} D̄_i E ∫₀ᵀ e^{-su} e^{Q(T−u)} du,
    packets waiting    y_0 (I − S(z))⁻¹,    S(z) = E ∫₀ᵀ e^{D(z) u} (Σ_{i ≥ 1} z^{i−1} D̄_i) e^{Q(T−u)} du.

No coefficient of L(−ε) or S(1 + ε) is negative. So the moments follow from those series without the cancellation that
differentiating the classical formulas brings with slow phases.

The series are read off the counting matrices that every service law has.
If events are kept with a chance p far below rounding, exactly j are kept with the chance p^j E[C(events, j)]. So the
counts of *thinned* events are binomial moments, and those of a thinned clock are E[T^j] / j!. No law then needs
derivatives of its own, and nothing is subtracted.

With a service time T, its counts A_j (Neuts 1989), and a Poisson clock of the rate p,

    A_j = E[e^{-pT} (pT)^j / j!] → p^j E[T^j] / j!    as p → 0.

An integral over one service is a block of the same counts, since the upper right block of exp([[X, Y], [0, Q]] T) is

    ∫₀ᵀ e^{Xu} Y e^{Q(T−u)} du.

The series of `busy_period` and `ramaswami` rest on these two identities too.
"""

from __future__ import annotations

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float
from scipy.special import comb, factorial, stirling2

from ...models.service import laws
from ...models.service.laws import ServiceLaw
from ...numerics.counting import Series
from ...numerics.gth import geometric_sum, with_diagonal
from ...numerics.idioms import horner
from .g_matrix import SteadyState

MAX_ORDER = 12


def wait_moments(state: SteadyState, weights: Float[Array, "ahead m"], order: int) -> Float[Array, " order"]:
    """The moments from 1 to `order` of the workload plus j services, with the phases weighed by `weights[j]`."""
    powers = np.arange(order + 1)
    keep = chance_kept(order)
    unit = lax.stop_gradient(laws.mean(state.service))
    clock = keep / unit * jnp.eye(len(state.phase))
    residual = split_service(state, jnp.stack([-clock, clock]), clock[None], order + 1)[0][:-1]
    residual = residual / keep ** (powers + 1)[:, None, None] + longest_services(state, order)
    terms, finite = service_series(state.service, order)
    one_service = jnp.tril(terms[np.abs(powers[:, None] - powers)])

    def after_services(parts: Array) -> Array:
        """Σ_j H^j parts[j], with H the series of the service time."""
        return horner(lambda rest, part: part + jnp.tensordot(one_service, rest, 1), jnp.zeros_like(parts[0]), parts)

    L = after_services(unit * state.blocks[1:, None] @ residual)
    workload = geometric_series(L, state.idle, state.phase)
    moments = after_services(weights @ workload.T) * factorial(powers) * unit**powers
    return (moments + jnp.where(finite[1:], 0, jnp.inf))[1:]


def length_moments(state: SteadyState, order: int) -> Float[Array, " order"]:
    """The moments from 1 to `order` of the number of packets, the one in service included."""
    keep = chance_kept(order)
    powers = np.arange(order + 1)[:, None, None]
    before = binomial_sums(state.D, order) * keep**powers
    link = binomial_sums(state.blocks[1:], order) * keep ** (powers + 1)
    S = split_service(state, before, link, order + 1)[0][:-1] / keep ** (powers + 1)
    # This is the load, with the derivative of the packet rate alone, since the unit of time is held fixed.
    arrivals_a_service = state.load * lax.stop_gradient(laws.mean(state.service)) / laws.mean(state.service)
    S = S + arrivals_a_service ** (powers + 1) * longest_services(state, order)
    waiting = geometric_series(S, state.idle, state.phase).sum(1)
    # C(n + 1, j) = C(n, j) + C(n, j − 1) adds the packet in service, whenever there is one.
    held = waiting.at[1:].add(waiting[:-1].at[0].set(state.load))
    finite = service_series(state.service, order)[1]
    return (_raw_from_binomial(held) + jnp.where(finite[1:], 0, jnp.inf))[1:]


def geometric_series(steps: Series, first: Float[Array, " m"], total: Float[Array, " m"]) -> Float[Array, "terms m"]:
    """The power series of first (I − steps)⁻¹, whose constant term is `total`."""
    inverse = geometric_sum(steps[0], first, total)
    terms = [total]
    for j in range(1, len(steps)):
        terms.append(jnp.einsum("ai,aij->j", jnp.stack(terms[::-1]), steps[1 : j + 1]) @ inverse)
    return jnp.stack(terms)


def binomial_sums(blocks: Series, order: int) -> Series:
    """Σ_k C(k, j) blocks[k] for j up to `order`: the series of Σ_k blocks[k] z^k about z = 1."""
    return jnp.tensordot(comb(np.arange(len(blocks)), np.arange(order + 1)[:, None]), blocks, 1)


def _raw_from_binomial(binomial: Float[Array, " terms"]) -> Float[Array, " terms"]:
    """E[N^k] from E[C(N, k)], from k = 0."""
    powers = np.arange(len(binomial))
    return (stirling2(powers[:, None], powers, exact=True).astype(float) * factorial(powers)) @ binomial


def chance_kept(order: int) -> float:
    """The p for series up to `order`: as small as it can be while its powers do not underflow."""
    return 2.0 ** -min(120, 840 // (order + 2))


def split_service(state: SteadyState, before: Series, link: Series, band: int) -> tuple[Series, Series]:
    """The series of E ∫₀ᵀ P(u) link e^{Q(T−u)} du, where P counts the marks of `before`; and E[P(T)].

    They are the counting matrices of a chain that crosses from one copy of the phases to another at the rates `link`.
    Those must be so small that a crossing takes nothing from the first copy.
    """
    m = len(state.phase)
    chain = jnp.zeros((max(len(before), len(link)), 2 * m, 2 * m))
    chain = chain.at[0, m:, m:].set(state.blocks[0])
    chain = chain.at[: len(before), :m, :m].set(before)
    chain = chain.at[: len(link), :m, m:].set(link)
    chain = chain.at[0].set(with_diagonal(chain[0], chain[1:].sum((0, 2))))
    A = laws.counts(state.service, chain, band).A
    return A[:, :m, m:], A[:, :m, :m]


def service_series(service: ServiceLaw, order: int) -> tuple[Float[Array, " terms"], Bool[Array, " terms"]]:
    """E[T^j] / j! up to j = order + 1 in units of the mean, with 0 for an infinite one, and which are finite."""
    scaled = laws.stretched(service, 1 / lax.stop_gradient(laws.mean(service)))
    terms = jnp.stack([laws.moment(scaled, j) / math.factorial(j) for j in range(order + 2)])
    return jnp.where(jnp.isinf(terms), 0, terms), ~jnp.isinf(terms)


def longest_services(state: SteadyState, order: int) -> Float[Array, "terms 1 m"]:
    """What the counting matrices miss of E[T^(j+1)] / (j+1)! for a heavy tail, in units of the mean.

    Their quadrature leaves out services so long that the phase at their end has the distribution g.
    """
    if not laws.is_heavy_tailed(state.service):
        return jnp.zeros((order + 1, 1, len(state.g)))
    keep = chance_kept(order)
    clock = keep / lax.stop_gradient(laws.mean(state.service)) * np.array([[[-1.0]], [[1.0]]])
    seen = laws.counts(state.service, clock, order + 2).A[:-1, 0, 0] / keep ** np.arange(order + 2)
    terms, finite = service_series(state.service, order)
    return jnp.where(finite, terms - seen, 0)[1:, None, None] * state.g
