"""Inversion of the transforms of functions that are not negative, to a relative accuracy.

The transform has many columns and is wanted at many times. For the latest output still open, a survey along the
real axis finds the saddle point of e^{st} F(s). A line near it makes that output as large as it can be against
rounding and aliasing, however far in a tail it lies. The rule on that line is refined until its error estimate
passes, and every other output that it happens to settle is kept too. All of this is one compiled loop around one
call of the transform. Derivatives sum the accepted rules again.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Complex, Float, Int

from ..checks import poison
from ..lanes import batch_first, in_chunks, jvp_of_varied, repeat
from ..scaled import Scaled, binary_order, magnitude
from .rules import BLOCK, MAX_HARMONICS, MIN_HARMONICS, STRETCH, Rule, lattice_rule, samples

MAX_SAMPLES = 2**17
NEGLIGIBLE = 1e-250
_MAX_LINES = 4096
_MAX_BLOCKS = 2**14
_MAX_OUTPUTS = 2**13
_ROUNDING = 2e-15
_REACH = 25.0  # |Re s| times the lattice's step
_SURVEY = np.concatenate([-np.geomspace(900, 1.5, 18), [-0.5, 0.3], np.geomspace(1, 4e4, BLOCK - 20)])


class Evaluation(NamedTuple):
    """A transform at one point."""

    value: Scaled  # of shape (columns,)
    converges: Bool[Array, " columns"]  # read at real points only
    error: Float[Array, " columns"]  # the transform's own relative error, which is handed back


class Ripple(NamedTuple):
    """What is known of the function's oscillation near a time."""

    period: Any = 0.0  # of the strongest ripple, or 0 for none
    lattice: Any = 0.0  # if not 0, the function is smooth between the multiples of this
    lone: Any = False  # whether the lattice is its only ripple


class Problem(NamedTuple):
    """The static part of an inversion. Its functions close over no traced value: those go in `parameters`."""

    transform: Callable[[Any, Complex[Array, ""]], Evaluation]
    ripple: Callable[[Any, Float[Array, ""]], Ripple]
    rtol: float = 5e-7
    aim: float = 1e-8  # the relative error sought while it is cheap; derivatives gain from it too


def invert(
    problem: Problem,
    parameters: Any,
    t: Float[Array, " times"],
    wanted: Bool[Array, "times columns"],
    atol: Float[Array, "*#times_columns"] | float = NEGLIGIBLE,
) -> tuple[Float[Array, "times columns"], Float[Array, "times columns"]]:
    """The functions at the positive times `t`, and the transform's own error where it counted.

    An output that cannot reach `problem.rtol` is still given if its error is below `atol`, and is NaN otherwise.
    One that is not `wanted` is 0.
    """
    arguments = t, 1.0 * wanted, jnp.broadcast_to(atol, wanted.shape)
    chunk = max(_MAX_OUTPUTS // wanted.shape[1], 1)
    if len(t) <= chunk:
        values, error = _invert(problem, parameters, *arguments)
    else:
        values, error = in_chunks(lambda part: _invert(problem, parameters, *part), arguments, chunk)
    return values, lax.stop_gradient(error)


class _State(NamedTuple):
    values: Float[Array, "times columns"]
    error: Float[Array, "times columns"]
    owner: Int[Array, "times columns"]  # the line that settled an output; −1 while open, and −2 if it has none
    rules: Rule  # of the finished lines
    lines: Int[Array, ""]
    lead: Int[Array, ""]  # the output that the current line is for
    surveys: Int[Array, ""]  # surveys made for it; −1 once it is being summed
    grid: Float[Array, " block"]  # s t of the next survey
    best: Float[Array, "times columns"]  # the least log of e^{st} F(s) seen
    bound: Float[Array, "times columns"]  # the same at the line's saddle point
    line_error: Float[Array, " columns"]
    rule: Rule


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _invert(problem: Problem, parameters: Any, t: Array, wanted: Array, atol: Array) -> tuple[Array, Array]:
    state = _search(problem, parameters, t, wanted, atol)
    return batch_first((state.values, state.error), (parameters, t, wanted, atol))


def _invert_jvp(problem: Problem, primals: Any, tangents: Any) -> Any:
    state = _search(problem, *lax.stop_gradient(primals))
    values, dots = jvp_of_varied(functools.partial(_sum_again, problem, state), primals[:2], tangents[:2])
    return batch_first((values, state.error), tuple(primals)), (dots, jnp.zeros_like(state.error))


_invert.defjvp(_invert_jvp, symbolic_zeros=True)


def _weighted(value: Scaled, s: Array, weights: Array, t: Array, use: Array) -> tuple[Array, Array]:
    """The weighted sums over one block, and the sum of the first one's absolute terms."""
    order = (value.exponent + binary_order(magnitude(value.mantissa), -1100.0)).max(0)
    terms = jnp.where(use.any(0), value.in_units_of(order), 0)
    scale = jnp.exp(jnp.where(use, s[0].real * t[:, None] + order * np.log(2), -np.inf))
    return weights @ terms * scale, magnitude(weights[0]) @ magnitude(terms) * scale


def _search(problem: Problem, parameters: Any, t: Array, wanted: Array, atol: Array) -> _State:
    shape = wanted.shape

    def one_pass(state: _State) -> _State:
        time, surveying = t[state.lead // shape[1]], state.surveys >= 0
        use = (state.owner == -1) & ((t <= time) & (t >= time / 2))[:, None]
        blocks = jnp.where((state.owner == -1).any(), jnp.where(surveying, 1, -(-state.rule.size() // BLOCK)), 0)

        def one_block(block: Array, carry: tuple[Array, Array, Evaluation]) -> tuple[Array, Array, Evaluation]:
            s, weights = samples(state.rule, block * BLOCK + np.arange(BLOCK), t)
            s = jnp.where(surveying, state.grid / time, s)
            found = jax.vmap(problem.transform, (None, 0))(parameters, s)
            sums, total = _weighted(found.value, s, weights, t, use)
            return carry[0] + sums, carry[1] + total, found

        zeros = jnp.zeros((BLOCK, shape[1]))
        first = (
            jnp.zeros((3, *shape), complex),
            jnp.zeros(shape),
            Evaluation(Scaled(zeros + 0j, zeros), zeros > 0, zeros),
        )
        sums, total, found = lax.fori_loop(0, blocks, one_block, first)
        ripple = problem.ripple(parameters, time)
        return lax.cond(
            surveying,
            lambda: _after_survey(state, found, t, time, ripple),
            lambda: _after_sum(state, sums, total, use, t, time, ripple, problem, atol),
        )

    zero, none, open_ = jnp.zeros((), int), jnp.zeros(shape), (wanted > 0) & (t > 0)[:, None]
    rule = Rule(jnp.zeros(()), jnp.ones(()), zero + 1, zero + BLOCK, zero, zero)
    rules = jax.tree.map(lambda x: jnp.full(min(wanted.size, _MAX_LINES), x), rule)
    values, owner = jnp.where(wanted > 0, np.nan, 0), jnp.where(open_, -1, -2)
    state = _State(values, none, owner, rules, zero, zero, zero, jnp.asarray(_SURVEY), none, none, none[0], rule)
    return lax.while_loop(lambda s: (s.owner == -1).any() & (s.lines < _MAX_LINES), one_pass, _next_line(state, t))


def _next_line(state: _State, t: Array) -> _State:
    lead = jnp.argmax(jnp.where(state.owner == -1, t[:, None], -1))
    return state._replace(
        lead=lead, surveys=0 * lead, grid=jnp.asarray(_SURVEY), best=jnp.full_like(state.best, np.inf)
    )


def plain_rule(shift: Array, time: Array, stretch: Array, terms: Array, ripple: Ripple) -> tuple[Rule, Array]:
    """The tapered sum with a probe at the ripple's first harmonic past the taper, and that harmonic's number."""
    spacing = 2 * stretch * time / jnp.where(ripple.period > 0, ripple.period, np.inf)
    harmonic = jnp.ceil(terms / jnp.maximum(spacing, 1))
    centre = jnp.where((spacing > 0.9) & (spacing < 2.0**40), harmonic * spacing, 0).round().astype(int)
    return Rule(shift, 2 * stretch * time, stretch, terms, 0 * terms, centre), harmonic


def _after_survey(state: _State, found: Evaluation, t: Array, time: Array, ripple: Ripple) -> _State:
    """Move to the lead's saddle point, or survey its neighbourhood more finely."""
    size = found.value.mantissa.real
    diverges = (state.grid <= 0)[:, None] & ~(found.converges & (size > 0))
    usable = (size > 1e-290) & (size < np.inf) & (lax.cummax(1 * diverges, reverse=True) == 0)
    logs = jnp.where(usable, Scaled(size, found.value.exponent).log(), np.inf)
    bounds = jnp.maximum(
        state.grid[:, None, None] * (t / time)[:, None] + logs[:, None], np.log(1e-300) + jnp.log(time)
    )
    own = bounds.reshape(BLOCK, -1)[:, state.lead]
    at = jnp.argmin(own)
    left, right = jnp.maximum(at - 1, 0), jnp.minimum(at + 1, BLOCK - 1)
    coarse = (state.grid[right] - state.grid[left] > 4) & (jnp.maximum(own[left], own[right]) > own[at] + 1.5)
    again = coarse & (state.surveys < 3) & (own[at] > np.log(NEGLIGIBLE) + jnp.log(time)) & (own[at] < np.inf)
    # A column that is zero all along the positive axis is the transform of zero.
    vanishes = (size == 0).all(0, where=(state.grid > 0)[:, None]) & (state.surveys == 0)
    return state._replace(
        surveys=jnp.where(again, state.surveys + 1, -1),
        grid=jnp.linspace(state.grid[left], state.grid[right], BLOCK),
        best=jnp.minimum(state.best, bounds.min(0)),
        bound=jnp.where(vanishes, -np.inf, bounds[at]),
        line_error=found.error[at],
        rule=plain_rule(
            jnp.where(own[at] < np.inf, state.grid[at], 1) / time, time, 0 * at + 1, 0 * at + BLOCK, ripple
        )[0],
    )


def _after_sum(
    state: _State,
    sums: Array,
    total: Array,
    use: Array,
    t: Array,
    time: Array,
    ripple: Ripple,
    problem: Problem,
    atol: Array,
) -> _State:
    """Refine the rule if an output at its own saddle point needs it, or else keep what this line has settled."""
    rule, on_lattice, rtol = state.rule, state.rule.harmonics > 0, problem.rtol
    ceiling = 30 * jnp.exp(state.bound) / time
    value, noise = sums[0].real, _ROUNDING * total + jnp.exp(-rule.damping()) * ceiling
    probed_harmonic = plain_rule(rule.shift, time, rule.stretch, rule.terms, ripple)[1]
    cut, probed = jnp.abs(sums[1:])
    # The probed harmonic stands for all later ones, unless all it has found is rounding.
    beyond = probed * jnp.where(on_lattice | (probed <= 2 * _ROUNDING * total), 1, np.pi * probed_harmonic)
    is_lead = (jnp.arange(use.size) == state.lead).reshape(use.shape)
    own = is_lead | use & (t >= 0.7 * time)[:, None] & (state.bound <= state.best + 1.5)

    goal = (
        jnp.maximum(
            jnp.where(rule.size() <= 8 * BLOCK * rule.stretch**2, problem.aim, rtol) * jnp.abs(value), 4 * noise
        )
        / 2
    )
    negligible = ceiling <= NEGLIGIBLE
    wider, finer = ((own & ~negligible & (part > goal)).any() for part in (cut, beyond))
    drowned = (
        (own & ~negligible & (noise > 10 * problem.aim * jnp.abs(value))).any() & (rule.stretch == 1) & ~wider & ~finer
    )
    longer = jnp.where(drowned, STRETCH, 1)
    stretch = rule.stretch * longer
    plain = plain_rule(rule.shift, time, stretch, rule.terms * jnp.maximum(longer, 2), ripple)[0]
    too_short = wider & (on_lattice | (own & (cut > rtol / 2 * jnp.abs(value))).any())
    terms = jnp.where(ripple.lone, rule.terms * longer * (1 + too_short), MAX_SAMPLES)
    harmonics = jnp.maximum(rule.harmonics * (1 + finer), MIN_HARMONICS)
    lattice = lattice_rule(
        rule.shift, time, jnp.where(ripple.lattice > 0, ripple.lattice, time), terms, harmonics, stretch
    )
    affordable = lattice.size() <= jnp.minimum(jnp.where(finer, 8, 1) * plain.size(), MAX_SAMPLES)
    worthwhile = (ripple.lattice > 0) & (finer & ripple.lone | (finer | wider) & affordable)
    refined = jax.tree.map(functools.partial(jnp.where, on_lattice | worthwhile), lattice, plain)
    refine = (wider | finer | drowned) & (refined.size() <= MAX_SAMPLES) & (harmonics <= MAX_HARMONICS)

    error = noise + cut + beyond
    accurate = use & (error <= rtol * value) & (own | (cut + beyond <= 2 * goal))
    tolerable = own & (error <= jnp.maximum(atol, rtol * value))
    zero = use & negligible | tolerable & (value <= error)
    answered = accurate | tolerable | zero
    failed = (is_lead & ~answered).any()
    # An output that fails where the lead did not gets a line of its own.
    settled, kept = answered | own & failed, answered & ~zero
    finished = state._replace(
        values=jnp.where(kept, value, jnp.where(zero, 0, state.values)),
        error=jnp.where(settled, state.line_error, state.error),
        owner=jnp.where(kept, state.lines, jnp.where(settled, -2, state.owner)),
        rules=jax.tree.map(lambda rules, new: rules.at[state.lines].set(new), state.rules, rule),
        lines=state.lines + 1,
    )
    # Right next to a jump the saddle point lies further out than the harmonics reach. A nearer line costs few digits.
    reach = _REACH * time / jnp.where(ripple.lattice > 0, ripple.lattice, time)
    nearer = failed & on_lattice & (jnp.abs(rule.shift) * time > 1.01 * reach)
    surveyed = _next_line(state, t)._replace(surveys=0 * state.surveys + 1, grid=jnp.clip(_SURVEY, -reach, reach))
    ended = jax.tree.map(functools.partial(jnp.where, nearer), surveyed, _next_line(finished, t))
    return jax.tree.map(functools.partial(jnp.where, refine), state._replace(rule=refined), ended)


def _sum_again(problem: Problem, state: _State, parameters: Any, t: Array) -> Array:
    """The values of a finished search, as a differentiable sum over its rules."""
    lines = jnp.arange(len(state.rules.terms))
    blocks = jnp.where(lines < state.lines, -(-state.rules.size(probe=False) // BLOCK), 0)
    ends = jnp.cumsum(blocks)

    def add_block(block: Array, values: Array) -> Array:
        # Past its last block, an element of a batch repeats that block, so that its masked steps stay finite.
        block = jnp.clip(block, 0, ends[-1] - 1)
        line = (ends <= block).sum()
        rule = jax.tree.map(lambda x: x[line], state.rules)
        s, weights = samples(rule, (block - ends[line] + blocks[line]) * BLOCK + np.arange(BLOCK), t)
        found = jax.vmap(problem.transform, (None, 0))(parameters, s)
        return values + _weighted(found.value, s, weights[:1], t, state.owner == line)[0][0].real

    values = repeat(add_block, jnp.zeros_like(state.values), ends[-1], _MAX_BLOCKS)
    return poison(values, ~jnp.isnan(state.values) & (ends[-1] <= _MAX_BLOCKS))
