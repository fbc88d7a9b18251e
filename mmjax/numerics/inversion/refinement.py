"""What one line of an inversion has settled, and the next rule to try on it."""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Complex, Float

from ..idioms import either
from . import series
from .problem import MAX_SAMPLES, NEGLIGIBLE, RTOL, Problem, Ripple
from .series import DAMPING, MOST_HARMONICS, STRETCH, STRETCH_DAMPING, Rule, Scalar

_ROUNDING = 2e-15
# From this rtol on, the first rules are shorter.
_LOOSE = 1e-4
# A ripple with more cycles than this before the time t is a fast one.
_FAST = 32
# A lattice rule with the fewest harmonics leaves about this share of a ripple.
_LEFT_OVER = 1e-3
# How far f may rise above Chernoff's estimate of it.
_HEADROOM = 30


class Line(NamedTuple):
    """The outputs of one rule."""

    sums: Complex[Array, "4 times columns"]  # those of `series.samples`, with any known part added to the first
    total: Float[Array, "times columns"]  # the size of all that was added up
    bound: Float[Array, "times columns"]  # `saddle.log_bound` at the rule's shift
    use: Bool[Array, "times columns"]  # the open outputs in the rule's range of times
    own: Bool[Array, "times columns"]  # those that no other line would serve better


class Verdict(NamedTuple):
    """If the rule is to be refined, the other fields do not count."""

    refine: Bool[Array, ""]
    rule: Rule
    kept: Bool[Array, "times columns"]  # accurate enough as summed
    zero: Bool[Array, "times columns"]  # not to be told from 0
    rippled: Bool[Array, "times columns"]  # seen to need a lattice rule


class _Faults(NamedTuple):
    wider: Bool[Array, "..."]  # the taper cuts off more than is aimed at
    too_short: Bool[Array, "..."]  # and more than a lattice rule of as many terms could leave out
    finer: Bool[Array, "..."]  # the harmonics beyond it add too much
    strong: Bool[Array, "..."]  # and more than the fewest harmonics would bring within the goal
    drowned: Bool[Array, "..."]  # only rounding and aliasing are too large


def aim(problem: Problem, rtol: Array) -> Array:
    """The relative error that is sought while it is cheap. Whoever loosens rtol wants speed, and no surplus."""
    return jnp.where(rtol > RTOL, rtol, jnp.maximum(rtol / problem.surplus, 1e-11))


def shortest_span(ripple: Ripple) -> Scalar:
    """The least time from an onset to the lead, over which the ripple is still a fast one."""
    return 2 * _FAST * jnp.maximum(ripple.period, ripple.lattice)


def first_rule(
    problem: Problem, rtol: Array, shift: Array, onset: Scalar, t: Array, ripple: Ripple, rippled: Array
) -> Rule:
    """A rule that reaches the aim for a smooth function from about t / 2 to t after the `onset`, in whole blocks.

    If the function is known to be `rippled`, it is the lattice rule that would come next.
    """
    damping = jnp.minimum(np.log(10 * _HEADROOM) - jnp.log(aim(problem, rtol)), DAMPING)
    terms, probe = jnp.where(rtol >= _LOOSE, np.array([40.0, 24.0]), np.array([64.0, 64.0]))
    continuous = jnp.logical_and(ripple.lone, ripple.continuous).astype(float)
    plain = Rule(2 * t, terms, shift, damping, probe=probe, continuous=continuous, onset=onset)
    lattice = series.lattice_rule(plain._replace(terms=terms * _first_growth(rtol)), _step(ripple, t), 1.0)
    return either(rippled & _is_thrifty(problem, t, ripple), lattice, series.probing(plain, ripple.period))


def judge(problem: Problem, rtol: Array, atol: Array, rule: Rule, line: Line, t: Array, ripple: Ripple) -> Verdict:
    """Refine the rule if one of its own outputs needs it, or else keep what it has settled.

    `t` is the time from the rule's onset to the lead.
    """
    on_lattice = rule.harmonics > 0
    value = line.sums[0].real
    ceiling = _HEADROOM * jnp.exp(line.bound)
    rounding = _ROUNDING * line.total
    noise = rounding + jnp.exp(-rule.damping) * ceiling
    cut = jnp.abs(line.sums[1])
    probed = jnp.hypot(*line.sums[2:].real)
    # The probed harmonic stands for all later ones, unless all it has found is rounding.
    later = series.later_harmonics(rule, ripple.period)
    beyond = probed * jnp.where(on_lattice | (probed <= 2 * rounding), 1, later)

    promised = rtol * jnp.abs(value)
    aimed = aim(problem, rtol) * jnp.abs(value)
    cheap = rule.size() <= problem.cheap * rule.stretch**2
    thrifty = _is_thrifty(problem, t, ripple)
    cut_goal = jnp.maximum(jnp.where(cheap, aimed, promised) / 2, 2 * noise)
    ripple_goal = jnp.maximum(jnp.where(cheap & ~thrifty, aimed, promised) / 2, 2 * noise)
    error = noise + cut + beyond
    refused = error > jnp.maximum(atol, promised)
    # A first stretch is cheap. A second is worth it only for what would be refused.
    too_noisy = refused & (noise > jnp.maximum(promised / 4, atol / 2))
    drowned = jnp.where(rule.stretch == 1, noise > jnp.minimum(10 * aimed, promised / 4), too_noisy)
    negligible = ceiling <= NEGLIGIBLE
    accurate = line.use & (error <= promised) & (cut <= 2 * cut_goal) & (beyond <= 2 * ripple_goal) & (value > 0)
    # Errors that each meet their goal may still be too much together. Then the larger of the two is made smaller.
    together = refused & ~drowned & (cut <= cut_goal) & (beyond <= ripple_goal)
    wider = (cut > cut_goal) & ~accurate | together & (cut >= beyond)
    misses = _Faults(
        wider=wider,
        too_short=wider & (on_lattice | (cut > promised / 2)),
        finer=(beyond > ripple_goal) & ~accurate | together & (beyond > cut),
        strong=_LEFT_OVER * beyond > ripple_goal,
        drowned=drowned,
    )
    faults = _Faults(*(jnp.stack(misses) & line.own & ~negligible).any((1, 2)))
    converged = ~faults.wider & ~faults.finer
    faults = faults._replace(drowned=faults.drowned & converged & (rule.stretch < STRETCH**2))
    refined = _refined(rule, t, ripple, rtol, thrifty, faults)
    possible = (refined.size() <= problem.most) & (refined.harmonics <= MOST_HARMONICS)

    tolerable = line.own & (error <= jnp.maximum(atol, rtol * value))
    zero = line.use & negligible | tolerable & (value <= error)
    rippled = line.use & ripple.lone & (on_lattice | (beyond > 2 * ripple_goal) & (cut <= cut_goal))
    return Verdict((~converged | faults.drowned) & possible, refined, (accurate | tolerable) & ~zero, zero, rippled)


def _refined(rule: Rule, t: Array, ripple: Ripple, rtol: Array, thrifty: Array, faults: _Faults) -> Rule:
    """More terms for a taper that cuts too much, more harmonics for a ripple, and a longer period against noise."""
    wider, too_short, finer, strong, drowned = faults
    longer = jnp.where(drowned, STRETCH, 1)
    stretch = rule.stretch * longer
    # A loose rtol starts with less damping, but must reach as far down in the end.
    damping = jnp.where(drowned, jnp.maximum(rule.damping, DAMPING) + STRETCH_DAMPING, rule.damping)
    terms = rule.terms * jnp.maximum(longer, 2)
    doubled = Rule(2 * stretch * t, terms, rule.shift, damping, stretch, rule.probe, rule.continuous, rule.onset)
    plain = series.probing(doubled, ripple.period)

    # A slow ripple is strong, so its harmonics need as many terms as frequency 0 had, and more of them are sampled.
    on_lattice = rule.harmonics > 0
    growth = jnp.where(too_short | ~on_lattice & ~thrifty, 2, jnp.where(on_lattice, 1, _first_growth(rtol)))
    fewest = jnp.where(thrifty & ripple.lone, jnp.where(strong, 2, 1), 4)
    harmonics = jnp.maximum(rule.harmonics * (1 + finer), fewest)
    # Another ripple may lie anywhere between the lattice's harmonics, so then no term is left out.
    terms = jnp.where(ripple.lone, rule.terms * longer * growth, 2 * MAX_SAMPLES)
    lattice = series.lattice_rule(plain._replace(terms=terms), _step(ripple, t), harmonics)
    affordable = lattice.size() <= jnp.minimum(jnp.where(finer, 8, 1) * plain.size(), MAX_SAMPLES)
    worthwhile = (ripple.lattice > 0) & (finer & ripple.lone | (finer | wider) & affordable)
    return either(on_lattice | worthwhile, lattice, plain)


def _is_thrifty(problem: Problem, t: Array, ripple: Ripple) -> Array:
    """Whether the ripple is a fast one that need only be within rtol."""
    return problem.thrifty & (t > _FAST * ripple.period)


def _first_growth(rtol: Array) -> Array:
    """The terms of the first lattice rule for a fast ripple, over those of the plain rule before it."""
    return jnp.where(rtol >= _LOOSE, 1, 1.5)


def _step(ripple: Ripple, t: Array) -> Array:
    """The lattice's step, or a harmless stand-in if there is none."""
    return jnp.where(ripple.lattice > 0, ripple.lattice, t)
