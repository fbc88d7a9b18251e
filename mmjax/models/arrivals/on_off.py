"""ON/OFF sources, and laws for their ON periods."""

from __future__ import annotations

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from ...numerics import checks
from ...numerics.gth import with_diagonal
from ...numerics.idioms import broadcasting
from ..base import MAX_PHASES, checked, positive_scalar, require_size
from ..service.phase_type import Exponential, HyperExponential, PhaseTypeLaw
from .markovian import MMPP

# Relative to the squared mean, a spread this small is rounding in the moments: the law is exponential.
_NO_SPREAD = 1e-12


@checks.also_in_float32
def one_burst(rate: ArrayLike, burstiness: ArrayLike, off_mean: ArrayLike, on: PhaseTypeLaw | None = None) -> MMPP:
    """The 1-Burst source: Poisson arrivals during ON periods, and none during exponential OFF periods.

    `rate` is the long-run packet rate, and `burstiness` b, in [0, 1), is the share of time spent OFF. The peak rate
    is then rate / (1 − b), and an ON period has mean `off_mean` (1 − b) / b. With b = 0 the arrivals are Poisson.
    `on` is the shape of an ON period, a phase-type law of any mean; it is exponential by default.

    Phase 0 is OFF, and the others are those of `on`. `replicate(one_burst(...), n)` is the N-Burst source.

    >>> mj.one_burst(rate=0.45, burstiness=0.5, off_mean=5.0)
    MMPP(Q=[[-0.2, 0.2], [0.2, -0.2]], rates=[0.0, 0.9])
    """
    share = checks.real_array("burstiness", burstiness, 0)
    share = checks.guard(
        share,
        (share >= 0) & (share < 1),
        "burstiness must lie in [0, 1): it is the share of time spent OFF, or 1 − rate / peak rate.",
    )
    on = Exponential(1.0) if on is None else on
    if not isinstance(on, PhaseTypeLaw):
        raise TypeError(
            "on must be a phase-type law (Exponential, Erlang, HyperExponential, PhaseType or truncated_power_tail), "
            f"but got {type(on).__name__}."
        )
    require_size("The source", on.phases + 1)
    return MMPP(*_burst_rates(positive_scalar("rate", rate), share, positive_scalar("off_mean", off_mean), on))


@jax.jit
@broadcasting
def _burst_rates(rate: Array, burstiness: Array, off_mean: Array, on: PhaseTypeLaw) -> tuple[Array, Array]:
    on = checked(on)
    clock = on.mean() / off_mean
    speed = clock * burstiness / (1 - burstiness)
    # An endless ON period would stay in its first phase. Let it wander, so that there is one stationary phase.
    wandering = jnp.where(burstiness == 0, clock, 0.0) * (on.T + jnp.outer(on.exit_rates, on.alpha))
    Q = on_off_generator(on.alpha / off_mean, speed * on.T + wandering, speed * on.exit_rates)
    return Q, rate / (1 - burstiness) * (np.arange(len(Q)) > 0)


def on_off_generator(
    starts: Float[Array, " p"], moves: Float[Array, "p p"], ends: Float[Array, " p"]
) -> Float[Array, "p+1 p+1"]:
    """The generator of an OFF phase followed by p ON phases, from the rates into, between and out of the latter."""
    return with_diagonal(jnp.vstack([jnp.pad(starts, (1, 0)), jnp.column_stack([ends, moves])]))


def truncated_power_tail(
    phases: int, exponent: ArrayLike, theta: ArrayLike = 0.5, mean: ArrayLike = 1.0
) -> HyperExponential:
    """A mixture of exponentials whose tail falls as t^(−exponent), up to about the mean of its slowest phase.

    Phase i, from 0, has a probability in proportion to θ^i and a mean in proportion to θ^(−i / exponent).
    Each further phase stretches the range of the power law by the factor θ^(−1 / exponent).

    >>> print(mj.truncated_power_tail(3, exponent=1.0).rates.round(4))
    [1.7143 0.8571 0.4286]
    """
    order = np.arange(checks.whole_number("phases", phases, 1, MAX_PHASES - 1))
    ratio = checks.real_array("theta", theta, 0)
    ratio = checks.guard(ratio, (ratio > 0) & (ratio < 1), "theta must lie strictly between 0 and 1.")
    weights = ratio**order
    slowness = ratio ** (order / positive_scalar("exponent", exponent))
    slowness = checks.guard(
        slowness,
        jnp.minimum(slowness[-1], weights[-1]) > 1e-150,
        "The phases span more than 150 decades. Use fewer phases, or a larger exponent or theta.",
    )
    probs = weights / weights.sum()
    return HyperExponential(probs, slowness * (probs / slowness).sum() / positive_scalar("mean", mean))


def fit_hyp2(moments: checks.Numbers, max_rate: ArrayLike | None = None) -> HyperExponential:
    """The mixture of two exponentials, the faster first, whose first three moments are `moments`.

    If that needs a rate above `max_rate`, the faster rate is `max_rate` and only two moments are matched.

    >>> law = mj.fit_hyp2([1.75, 9.5, 100.5])
    >>> print(law.probs.round(6), law.rates.round(6))
    [0.75 0.25] [1.   0.25]
    """
    given = checks.real_array("moments", moments, 1)
    if given.shape != (3,):
        raise ValueError(f"moments must be [E[T], E[T²], E[T³]], but has shape {given.shape}.")
    given = checks.guard(given, ((given > 0) & (given < np.inf)).all(), "moments must be positive and finite.")
    given = checks.guard(
        given,
        given[1] / given[0] ** 2 >= 2 * (1 - _NO_SPREAD),
        "moments vary less than an exponential's (E[T²] < 2 E[T]²), which no mixture of exponentials does. Use Erlang.",
    )
    shortest = jnp.zeros(()) if max_rate is None else 1 / positive_scalar("max_rate", max_rate)
    probs, means, fits = hyp2_branches(given, shortest)
    message = (
        "The third of the moments is too small for a mixture of two exponentials (E[T] E[T³] ≤ 1.5 E[T²]²). "
        "Give max_rate to match two moments."
        if max_rate is None
        else "max_rate is too low for these moments: it must be above 1 / E[T]."
    )
    probs, means = checks.guard((probs, means), fits, message)
    return HyperExponential(probs, 1 / means)


@jax.jit
def hyp2_branches(
    moments: Float[Array, " 3"], shortest: Float[Array, ""]
) -> tuple[Float[Array, " 2"], Float[Array, " 2"], Bool[Array, ""]]:
    """The probabilities and means of the fit with no mean under `shortest`, and whether that fit exists.

    The branch means form a two-point distribution with the moments E[T^k] / k!. Its lower point lies `below` under
    its mean, in units of the mean. Moments that vary no more than an exponential's give the exponential.
    """
    mean = moments[0]
    spread = moments[1] / mean / mean / 2 - 1
    room = 1 - shortest / mean
    plain = spread <= _NO_SPREAD
    mixed = ~plain & (room > 0)
    spread = jnp.where(mixed, spread, 1.0)
    skew = (moments[2] / mean / mean / mean / 6 - 1) / spread - 3
    root = jnp.sqrt(skew**2 + 4 * spread)
    free = jnp.where(skew > 0, 2 * spread / (root + jnp.abs(skew)), (root - skew) / 2)
    bound = mixed & (free >= room)
    below = jnp.where(bound, room, free)
    probs = jnp.where(mixed, jnp.stack([spread, below**2]) / (spread + below**2), 0.5)
    branches = jnp.stack([jnp.where(bound, shortest, mean * (1 - below)), mean * (1 + spread / below)])
    means = jnp.where(mixed, branches, mean)
    return probs, means, jnp.where(plain, room >= 0, mixed) & (means[0] > 0)
