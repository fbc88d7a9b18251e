"""The G matrix of the BMAP/G/1 queue: G[i, j] is the chance that one packet's busy period, begun in phase i, ends in j.

The embedded chain at departures is of M/G/1 type, so G is the least solution of G = Σ_k A_k G^k (Neuts 1989). The A_k
are not formed here, since with a service time T the same equation reads (Lucantoni 1991)

    G = E[exp(Q T)],    Q = Σ_k D_k G^k.

Q is the generator of the phase with the busy periods censored. With phase-type service G is read off the matrix Ψ of a
fluid queue. For any other law it is found by Newton's method.

The other measures follow from the empty queue in steady state. With the load ρ, its chances by phase are

    y_0 = (1 − ρ) g,    where g Q = 0 and g 1 = 1.
"""

from __future__ import annotations

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from ...models.queue import Queue
from ...models.service import laws
from ...models.service.laws import ServiceLaw
from ...models.service.phase_type import PhaseTypeLaw
from ...numerics import newton, stein
from ...numerics.checks import poison
from ...numerics.counting import Series, batch_tails, tail_sums
from ...numerics.gth import stationary, with_diagonal
from ...numerics.idioms import horner, inherit_nan, stochastic
from ..fluid.riccati import solve_psi

Matrix = Float[Array, "m m"]

# Past this many phases of its fluid model a phase-type law is cheaper to treat like any other.
MAX_FLUID_PHASES = 600
MAX_NEWTON_PHASES = 1024
_STOPPING = newton.Stopping(settled=1e-14, gain=0.5, patience=2, max_steps=200)
_DOUBLINGS = 44
_NEGLIGIBLE = 1e-250


def solve_g(D: Series, service: ServiceLaw) -> Matrix:
    """G for a load below 1. NaN if the iteration does not converge."""
    phases = D.shape[-1]
    if phases == 1:
        return inherit_nan(1.0, D[0] * laws.mean(service))
    if laws.is_phase_type(service) and _fluid_model_is_small(phases, len(D) - 1, service):
        return jnp.tensordot(service.alpha, g_by_service_phase(D, service), 1)
    if phases > MAX_NEWTON_PHASES:
        raise ValueError(
            f"With buffer=None the arrivals may have {MAX_NEWTON_PHASES:,} phases, not {phases:,}, unless service "
            "is exponential and there are no batches. Use fewer phases; replicate lumps equal sources."
        )
    G, preconditioner = _by_newton(*lax.stop_gradient((D, service)))
    scale = _entry_scale(G)

    def residual(relative: Matrix) -> Matrix:
        G = relative * scale
        error = _during_service(censored_blocks(D, G)[0], service)[0] - G
        return (error + preconditioner.correction(error)) / scale

    return scale * newton.implicit(residual, G / scale)


def censored_blocks(D: Series, G: Matrix) -> Series:
    """D̄_i = Σ_{k ≥ i} D_k G^{k−i}: an arrival, and the fall to i above the level that it found. D̄_0 is Q."""

    def one_lower(above: Array, block: Array) -> tuple[Array, Array]:
        return (block + above @ G,) * 2

    blocks = lax.scan(one_lower, jnp.zeros_like(G), D, reverse=True)[1]
    return blocks.at[0].set(with_diagonal(blocks[0]))


def has_fluid_model(queue: Queue) -> bool:
    """Whether the queue is solved as a fluid queue."""
    arrivals = queue.arrivals
    service = queue.service
    return laws.is_phase_type(service) and _fluid_model_is_small(arrivals.phases, arrivals.max_batch, service)


def _fluid_model_is_small(phases: int, max_batch: int, service: PhaseTypeLaw) -> bool:
    stages = max_batch * service.phases
    return stages == 1 or phases * (1 + stages) <= MAX_FLUID_PHASES


def fluid_model(D: Series, service: PhaseTypeLaw) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """The rates and drifts of a fluid level that climbs through each jump of the workload, with the arrivals halted.

    The first m phases are those of the arrivals. The others are (packets still to add, service phase, arrival phase).
    """
    max_batch = len(D) - 1
    phases = D.shape[-1]
    ends = service.exit_rates[:, None]
    next_packet = ends * service.alpha[None]
    batch = jnp.kron(jnp.eye(max_batch), service.T) + jnp.kron(jnp.eye(max_batch, k=-1), next_packet)
    arrive = jnp.einsum("kij,p->ikpj", D[1:], service.alpha).reshape(phases, -1)
    resume = jnp.kron(jnp.kron(jnp.eye(max_batch, 1), ends), jnp.eye(phases))
    rates = jnp.block([[D[0], arrive], [resume, jnp.kron(batch, jnp.eye(phases))]])
    return rates, jnp.ones(len(rates)).at[:phases].set(-1)


def g_by_service_phase(D: Series, service: PhaseTypeLaw) -> Float[Array, "p m m"]:
    """G for a packet that is in each phase of its service: the rows of Ψ for the last packet of a batch."""
    phases = D.shape[-1]
    psi = solve_psi(*fluid_model(D, service))[phases:, :phases]
    return psi[: phases * service.phases].reshape(-1, phases, phases)


class _Preconditioner(NamedTuple):
    """The Jacobian of G ↦ E[exp(Q T)], taken as E ↦ L E K.

    That is exact for exponential service. For any law it is close in the slow modes, which make plain iteration crawl
    near load 1 or with slow phases.
    """

    L: Matrix
    K: Matrix

    def correction(self, error: Matrix) -> Matrix:
        """Σ_{n ≥ 1} Lⁿ error Kⁿ, which a Newton step adds to a plain one."""
        error = with_diagonal(error)  # a diagonal of G near 1 leaves that of the error with no digits
        return stein.solve(self.L, self.K, error, stochastic=True, doublings=_DOUBLINGS) - error


def _during_service(Q: Matrix, service: ServiceLaw) -> tuple[Matrix, Matrix]:
    """E[exp(Q T)] and E ∫₀ᵀ exp(Q t) dt."""
    A, sojourn = laws.counts(service, Q[None], 0)
    return stochastic(A[0]), sojourn[0]


def _entry_scale(G: Matrix) -> Matrix:
    """Changes are measured against each entry itself, so that tiny entries settle too."""
    return jnp.where(G > _NEGLIGIBLE, G, 1)


def _by_newton(D: Series, service: ServiceLaw) -> tuple[Matrix, _Preconditioner]:
    """G and the preconditioner there. That alone makes the step far from G, and near it GMRES makes the step exact."""
    phase = stationary(D.sum(0))
    at_least = tail_sums(D[1:].sum(2) @ phase)  # the rates of batches of at least 1, 2, ... packets

    def fixed_point(G: Matrix) -> tuple[Matrix, tuple[Matrix, Matrix]]:
        blocks = censored_blocks(D, G)
        image, sojourn = _during_service(blocks[0], service)
        return image, (sojourn, blocks[1:].sum(0))

    def precondition(G: Matrix, sojourn: Matrix, arrive: Matrix) -> _Preconditioner:
        # At the solution no phase is entered more often than its stationary share; holding that keeps L contracting.
        entered = phase @ arrive @ sojourn
        L = sojourn * jnp.where(entered > phase, phase / entered, phase > 0) @ arrive
        K = horner(lambda later, rate: rate * sojourn + G @ later, jnp.zeros_like(G), at_least)
        return _Preconditioner(L, stochastic(K))

    def step(old: tuple[Matrix, _Preconditioner]) -> tuple[tuple[Matrix, _Preconditioner], Array]:
        G = old[0]
        image, jacobian, (sojourn, arrive) = jax.linearize(fixed_point, G, has_aux=True)
        preconditioner = precondition(G, sojourn, arrive)
        scale = _entry_scale(G)

        def preconditioned(relative: Matrix) -> Matrix:
            error = relative * scale - jacobian(relative * scale)
            return (error + preconditioner.correction(error)) / scale

        far = image + preconditioner.correction(image - G)
        rough = (far - G) / scale
        exact = newton.reduce_residual(preconditioned, jnp.where(jnp.abs(rough).max() < 0.1, rough, 0))
        # The exact step moves no entry by more than half, and is taken only if it agrees with the rough one.
        near = G + scale * exact / jnp.maximum(2 * jnp.abs(exact).max(), 1)
        new = jnp.where(jnp.vdot(exact, rough) > 0, near, far)
        # No entry may overshoot to below 0.
        new = stochastic(jnp.where(image > 0, jnp.maximum(new, image / 8), 0))
        return (new, preconditioner), (jnp.abs(new - G) / (new + _NEGLIGIBLE)).max()

    guess = jnp.tile(phase, (len(phase), 1))
    (G, preconditioner), converged = newton.converge(step, (guess, _Preconditioner(guess, guess)), _STOPPING)
    return poison(G, converged), preconditioner


class SteadyState(NamedTuple):
    """The arrivals `D`, their stationary `phase` π, the vector `g`, and the blocks D̄_i of `censored_blocks`."""

    D: Series
    service: ServiceLaw
    phase: Float[Array, " m"]
    load: Float[Array, ""]
    g: Float[Array, " m"]
    blocks: Series

    @property
    def idle(self) -> Float[Array, " m"]:
        """y_0, the chance of an empty queue and each phase."""
        return (1 - self.load) * self.g


def steady_state(D: Series, service: ServiceLaw, G: Float[Array, "m m"] | None = None) -> SteadyState:
    """Solve the queue, unless its `G` is given. NaN if its load is not below 1."""
    phase = stationary(D.sum(0))
    load = phase @ batch_tails(D).sum(0) * laws.mean(service)
    D = poison(D, load < 1)
    blocks = censored_blocks(D, solve_g(D, service) if G is None else G)
    return SteadyState(D, service, phase, poison(load, load < 1), stationary(blocks[0]), blocks)
