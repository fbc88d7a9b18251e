"""The wait in the BMAP/G/1 queue for any service law, by inverting its Laplace–Stieltjes transform W(s).

With H that of a service time, the workload has this matrix Pollaczek–Khinchine transform by phase (Lucantoni 1991):

    v(s) = s y_0 M(s)⁻¹,    M(s) = s I + Σ_k D_k H(s)^k.

A packet with j others ahead in its batch waits j services more, so the wait has v(s) w(s) with w = Σ_j H^j weights[j].
`weights[j]` weighs the phases for such packets; for the workload it is one row of ones. Then

    ∫ e^{-sx} P(wait ≤ x) dx = W(s) / s,    ∫ e^{-sx} P(wait > x) dx = (1 − W(s)) / s.

The latter converges right of minus the decay rate, so a far tail keeps its relative accuracy.

No Fourier series follows the jumps and kinks of the cdf. They are set by its transform at large s, which is

    y_0 (1/s − D(H)/s² + D(H)²/s³ − ...) w(H),    D(z) = Σ_k D_k z^k,

where H(s) is a sum over the `edges` of the service law. That part is taken out of each curve and inverted exactly,
which leaves a smooth rest to the series (Abate and Whitt 1992).
"""

from __future__ import annotations

import functools
import itertools
import math
from collections import Counter
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from ...models.service import laws
from ...models.service.remainders import remainders
from ...numerics.checks import poison
from ...numerics.compiling import tuned_jit
from ...numerics.counting import tail_sums
from ...numerics.frozen import replace
from ...numerics.gth import solve_transient
from ...numerics.idioms import horner, inherit_nan, polynomial
from ...numerics.inversion.driver import invert
from ...numerics.inversion.problem import NEGLIGIBLE, Evaluation, Problem
from ...numerics.scaled import Scaled, magnitude
from .. import time_domain
from ..fluid.bandwidth import crossing_point, packet_bandwidth
from ..solution import Amount, Points, Scalar
from ..time_domain import CDF, PDF, SF, of_kind
from . import moments
from .g_matrix import SteadyState

Weights = Float[Array, "ahead m"]

_MAX_EDGES = 20_000

_KINDS = np.array([CDF, SF, PDF])


def transforms(state: SteadyState, weights: Weights, s: Inexact[Array, " n"]) -> tuple[Array, Array, Array]:
    """The transforms of the wait's tail and of its cdf times s, and the size of the terms that cancel in the first.

    M(s) is singular at s = 0. So M⁻¹ w is split into a multiple of the ones, on which M is known exactly, and a
    rest that is 0 in the likeliest phase, where an extra exit rate then changes nothing.
    """
    D = state.D
    phase = state.phase
    at_least = tail_sums(D[1:])
    flows = at_least.sum(2) @ phase
    likeliest = jax.nn.one_hot(jnp.argmax(phase), len(phase))

    def at(s: Array, H: Array, H1: Array, H2: Array) -> tuple[Array, Array, Array]:
        w = polynomial(weights, H)
        B = H1 * polynomial(at_least, H)
        drain = 1 - B.sum(1)  # M 1 = s drain
        extra = likeliest * lax.stop_gradient(2 * jnp.abs(s) - jnp.diagonal(D[0]))
        u, v = solve_transient(polynomial(D, H), extra - s * drain, -jnp.stack([w, drain], 1)).T
        along_ones = (likeliest @ u) / (likeliest @ v)
        rest = u - along_ones * v
        unfinished = along_ones * (H2 * flows.sum() + H1**2 * polynomial(tail_sums(flows)[1:], H))
        own_batch = H1 * polynomial(tail_sums(weights @ phase)[1:], H)
        tail = own_batch + unfinished + (phase - state.idle - phase @ B) @ rest
        terms = jnp.abs(unfinished) + (phase + jnp.abs(phase @ B)) @ jnp.abs(rest)
        whole = along_ones * (1 - state.load) + s * (state.idle @ rest)
        return tail, whole, lax.stop_gradient(terms + jnp.abs(tail))

    return jax.vmap(at)(s, *remainders(state.service, s))


def at_origin(state: SteadyState, weights: Weights) -> tuple[Array, Array]:
    """P(wait = 0), and the density just above 0."""
    atom, density = laws.at_zero(state.service)
    atom = jnp.asarray(atom)
    w = polynomial(weights, atom)
    second_in_batch = state.idle @ polynomial(weights[1:] * np.arange(1, len(weights))[:, None], atom)
    rising = -state.idle @ polynomial(state.D, atom) @ w
    return state.idle @ w, rising + second_in_batch * jnp.where(second_in_batch > 0, density, 0)


class Kinks(NamedTuple):
    """The part of the cdf that holds its jumps and those of its first two derivatives.

    With u = 1 / (s + rate) its transform is u Σ_k by_power[k] H^k up to u³, where H = Σ_i e^{-s times[i]} by_edge[i].
    The last axis of both arrays holds the coefficients of 1, u and u².
    """

    rate: Float[Array, ""]
    times: Float[Array, " edges"]
    by_edge: Float[Array, "edges 3"]
    by_power: Float[Array, "powers 3"]


def kinks(state: SteadyState, weights: Weights, rate: Float[Array, ""]) -> Kinks:
    """The first three terms of the expansion, made to fade at `rate`."""
    times, terms = laws.edges(state.service)
    several_atoms = laws.is_atomic(state.service) and not laws.is_constant(state.service)
    # A power of H with no atom is smoother than its factors. With atoms the sums of times must stay few.
    most = 2 * len(state.D) + len(weights) - 3 if several_atoms else min(2, 2 * len(times))
    while most > 1 and math.comb(len(times) + most, most) > _MAX_EDGES:
        most -= 1
    columns = jnp.pad(weights, ((0, most + 1), (0, 0)))[: most + 1]
    lags = np.arange(most + 1)[:, None] - np.arange(len(state.D))
    orders = [columns]
    for _ in range(2):
        orders.append(-jnp.einsum("aij,kaj->ki", state.D, orders[-1][np.maximum(lags, 0)] * (lags >= 0)[..., None]))
    by_power = (jnp.stack(orders) @ state.idle).T @ jnp.array([[1, rate, rate**2], [0, 1, 2 * rate], [0, 0, 1]])
    return Kinks(rate, times, terms.at[:, 2].add(rate * terms[:, 1]), by_power)


def _product(a: Array, b: Array) -> Array:
    """The product of two series of three terms."""
    return jnp.stack([(a[..., : k + 1] * jnp.flip(b[..., : k + 1], -1)).sum(-1) for k in range(3)], -1)


def kink_transform(part: Kinks, s: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
    H = jnp.exp(-s[:, None] * part.times) @ part.by_edge
    total = horner(lambda later, term: term + _product(H, later), jnp.zeros_like(H), part.by_power)
    return (total / (s[:, None] + part.rate) ** np.arange(1, 4)).sum(1)


@functools.cache
def _multisets(kinds: int, most: int) -> tuple[np.ndarray, np.ndarray]:
    """The ways to draw up to `most` of `kinds` things, padded with the index `kinds`, and the orderings of each."""
    draws = list(itertools.combinations_with_replacement(range(kinds + 1), most))
    repeats = [[n for kind, n in Counter(draw).items() if kind < kinds] for draw in draws]
    orderings = [math.factorial(sum(ns)) / math.prod(map(math.factorial, ns)) for ns in repeats]
    return np.array(draws, int).reshape(len(draws), most), np.array(orderings)


def kink_terms(part: Kinks) -> tuple[Float[Array, " kinks"], Float[Array, "kinks 3"]]:
    """The times t of the kinks, and the coefficients of e^{-rate y} (1, y, y²/2) at y = x − t ≥ 0."""
    draws, orderings = _multisets(len(part.times), len(part.by_power) - 1)
    factors = jnp.vstack([part.by_edge, np.array([1.0, 0, 0])])[draws.T]
    first = part.by_power[(draws < len(part.times)).sum(1)] * orderings[:, None]
    terms = lax.scan(lambda product, factor: (_product(product, factor), None), first, factors)[0]
    return jnp.append(part.times, 0)[draws].sum(1), terms


def _kinked_curves(part: Kinks, x: Scalar) -> Float[Array, " 3"]:
    """The part that is taken out of the cdf, of the tail and of the density."""
    times, terms = kink_terms(part)
    passed = x * (1 + 1e-15) >= times
    y = jnp.where(passed, x - times, 0)
    fade = jnp.exp(-part.rate * y) * passed
    value = fade @ (terms[:, 0] + y * (terms[:, 1] + y / 2 * terms[:, 2]))
    slope = fade @ (terms[:, 1] + y * terms[:, 2]) - part.rate * value  # to the right
    # The tail's step at 0 fades like the kinks do: as the tail of an Erlang law with three stages.
    z = part.rate * x
    step = jnp.exp(-z) * (1 + z + z**2 / 2)
    return jnp.stack([value, step - value, slope + part.rate * jnp.exp(-z) * z**2 / 2])


def _curve_transforms(parameters: tuple[SteadyState, Weights, Kinks, Scalar], s: Array) -> Evaluation:
    state, weights, part, decay = parameters
    (tail,), (lst,), (size,) = transforms(state, weights, s[None])
    (kinked,) = kink_transform(part, s[None])
    step = (part.rate ** np.arange(3) / (s + part.rate) ** np.arange(1, 4)).sum()
    smooth_tail = tail - step + kinked
    cancelled = size + magnitude(kinked) + magnitude(step)
    return Evaluation(
        value=Scaled(jnp.stack([lst / s, tail, lst]), jnp.zeros(())),
        converges=s.real > jnp.where(_KINDS == CDF, 0, -decay),
        rest=(
            jnp.stack([lst / s - kinked, smooth_tail, -s * smooth_tail]),
            jnp.stack([magnitude(kinked), cancelled, magnitude(s) * cancelled]),
        ),
    )


@tuned_jit()
def work_decay_rate(state: SteadyState) -> Scalar:
    """The θ at which the effective bandwidth of the arriving work is 1."""
    if laws.is_heavy_tailed(state.service):
        return inherit_nan(0.0, state.load)
    bandwidth = functools.partial(packet_bandwidth, state.D, state.service)
    return crossing_point(bandwidth, jnp.ones(()), 1 / laws.mean(state.service))


class TransformedWait(Amount):
    """What follows from the transform without an inversion."""

    state: SteadyState
    weights: Weights
    max_order: ClassVar[int] = moments.MAX_ORDER
    least_level: ClassVar[float] = 1e10 * NEGLIGIBLE

    @property
    def g(self) -> Float[Array, " m"]:
        return self.state.g

    def witness(self) -> Scalar:
        return self.state.idle.sum()

    def moments(self, order: int) -> Float[Array, " order"]:
        return moments.wait_moments(self.state, self.weights, order)

    def decay_rate(self) -> Scalar:
        return work_decay_rate(self.state)

    def transform(self, s: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        return transforms(self.state, self.weights, s)[1]

    def landmarks(self) -> tuple[Scalar, Scalar, Scalar]:
        atom = at_origin(self.state, self.weights)[0]
        return atom, 1 - atom, laws.mean(self.state.service) / (1 - self.state.load)


class InvertedWait(TransformedWait):
    decay: Scalar | None = None
    failure: ClassVar[str] = (
        "The transform cannot be inverted to rtol at this point: the tail lies too far below both 1 and its "
        "exponential bound, or the point is too near a jump. Ask for a nearer point, raise rtol, or use a phase-type "
        "service law."
    )

    def prepared(self) -> Self:
        return replace(self, decay=work_decay_rate(lax.stop_gradient(self.state)))

    def probabilities(self, x: Points, kinds: Array, rtol: Scalar, atol: Points, is_density: bool) -> Points:
        state, weights, decay = self.state, self.weights, self.decay
        assert decay is not None
        part = kinks(state, weights, decay + 2 / lax.stop_gradient(laws.mean(state.service)))
        atom, rising = at_origin(state, weights)
        inside, points = time_domain.invertible(x)
        # A sojourn lasts for one service at least.
        shortest = jnp.where(weights[0].sum() > 0, 0, laws.shortest(state.service))
        is_early = (x < shortest) if laws.is_atomic(state.service) else (x <= shortest) & (x > 0)
        inside = inside & ~is_early
        wanted = inside[:, None] & (kinds[:, None] == _KINDS)
        known = lax.map(functools.partial(_kinked_curves, part), points, batch_size=64)
        # A sample costs one small solve, so the inversion may aim high, and for long.
        problem = Problem(_curve_transforms, time_domain.ripple, surplus=1e4, thrifty=False, cheap=2048)
        floor = jnp.maximum(atol, NEGLIGIBLE)[:, None]
        values = invert(problem, (state, weights, part, decay), points, wanted, rtol=rtol, atol=floor, known=known)[0]
        density = rising * ~is_early if is_density else jnp.zeros(())
        return jnp.where(inside, values.sum(1), of_kind(kinds, atom, 1 - atom, density))

    def on_atoms(self, x: Points) -> Points:
        if len(self.weights) == 1 or not laws.is_atomic(self.state.service):
            return x
        times = kink_terms(kinks(self.state, self.weights, jnp.ones(())))[0]
        return snapped(x, times[jnp.argmin(jnp.abs(x[:, None] - times), 1)])


def snapped(x: Points, atoms: Points) -> Points:
    return poison(jnp.where(jnp.abs(x - atoms) <= 1e-11 * x, atoms, x), ~jnp.isnan(x))
