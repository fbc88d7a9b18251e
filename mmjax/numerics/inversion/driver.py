"""Inversion of the transforms of functions that are not negative, to a relative accuracy.

The transform has many columns and is wanted at many times. The latest output still open leads: a line is laid near
its saddle point, and the rule on that line is refined until its error estimate passes. Every other output that the
rule happens to settle is kept too. All of this is one compiled loop around one call of the transform. Derivatives
sum the accepted rules again.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Bool, Complex, Float, Int

from ..checks import poison
from ..iteration import batch_first, in_chunks, jvp_of_varied, repeat
from ..scaled import Scaled, binary_order, magnitude
from . import refinement, saddle
from .problem import BLOCK, NEGLIGIBLE, RTOL, Evaluation, Problem
from .saddle import Survey
from .series import Rule, far_weights, samples

_MAX_LINES = 4096
_MAX_BLOCKS = 2**15
_MAX_OUTPUTS = 2**13
# A line is refined for the times down to this share of its lead's.
_OWN = 0.8
# The most |Re s|, times the lattice's step, that its harmonics reach.
_REACH = 25.0
# An output's owner is the line that settled it, or one of these.
_OPEN = -1
_NO_LINE = -2

Outputs = Float[Array, "times columns"]


def invert(
    problem: Problem,
    parameters: Any,
    t: Float[Array, " times"],
    wanted: Bool[Array, "times *columns"],
    *,
    rtol: ArrayLike = RTOL,
    atol: ArrayLike = NEGLIGIBLE,
    known: ArrayLike = 0.0,
) -> tuple[Float[Array, "times *columns"], Float[Array, "times *columns"]]:
    """The functions at the positive times `t`, and the transform's own error where it counted.

    An output that cannot reach `rtol` is still given if its error is below `atol`, and is NaN otherwise. One that is
    not `wanted` is 0. `known` holds the inverse of any part that the transform takes out.
    """
    columns = math.prod(wanted.shape[1:])
    if wanted.size == 0:
        return jnp.zeros(wanted.shape), jnp.zeros(wanted.shape)

    def flat_transform(parameters: Any, s: Array) -> Evaluation:
        return jax.tree.map(lambda x: jnp.broadcast_to(x, wanted.shape[1:]).ravel(), problem.transform(parameters, s))

    def part(arguments: tuple[Array, ...]) -> tuple[Array, Array]:
        return _invert(problem._replace(transform=flat_transform), parameters, *arguments, jnp.asarray(rtol))

    # The mask goes as floats, which have tangents.
    tables = (jnp.broadcast_to(x, wanted.shape).reshape(len(t), columns) for x in (known, 1.0 * wanted, atol))
    values, error = in_chunks(part, (t, *tables), max(_MAX_OUTPUTS // columns, 1))
    return values.reshape(wanted.shape), lax.stop_gradient(error).reshape(wanted.shape)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _invert(problem: Problem, *arguments: Any) -> tuple[Outputs, Outputs]:
    found = _search(problem, *arguments)
    return batch_first((found.values, found.error), arguments)


@functools.partial(_invert.defjvp, symbolic_zeros=True)
def _invert_jvp(problem: Problem, primals: Any, tangents: Any) -> Any:
    # A derivative multiplies a ripple by its frequency, so none may be left out.
    found = _search(problem._replace(thrifty=False), *lax.stop_gradient(primals))
    values, dots = jvp_of_varied(functools.partial(_sum_again, problem, found), primals[:3], tangents[:3])
    return batch_first((values, found.error), tuple(primals)), (dots, jnp.zeros_like(found.error))


class _Found(NamedTuple):
    values: Outputs
    error: Outputs
    owner: Int[Array, "times columns"]
    rules: Float[Array, "lines fields"]
    lines: Int[Array, ""]


class _State(NamedTuple):
    found: _Found
    survey: Survey
    tightest: Outputs  # the least bound that any survey has shown
    surveys: Int[Array, ""]  # those spent on the lead
    reach: Float[Array, ""]  # the most |s| that the lead's line may have
    refined: Float[Array, " fields"]  # the next rule on the lead's line, or zeros if it has had none
    rippled: Bool[Array, "times columns"]  # what the last line saw to need a lattice rule


def _search(
    problem: Problem, parameters: Any, t: Array, known: Outputs, wanted: Outputs, atol: Outputs, rtol: Array
) -> _Found:
    shape = wanted.shape
    no_rule = jnp.zeros(len(Rule._fields))

    def step(state: _State) -> _State:
        """One survey or one rule for the lead."""
        is_open = state.found.owner == _OPEN
        lead = jnp.argmax(jnp.where(is_open, t[:, None], -1))
        time = t[lead // shape[1]]
        ripple = problem.ripple(parameters, time)
        column = lead % shape[1]
        choice = saddle.choose(state.survey, column, time, state.surveys, state.reach, problem.delayed)
        onset = saddle.onset(state.survey, column, time, choice, refinement.shortest_span(ripple))
        begins = onset.time if problem.delayed else 0.0
        span = time - begins
        first = refinement.first_rule(problem, rtol, choice.shift, begins, span, ripple, state.rippled.ravel()[lead])
        fields = jnp.where(Rule(*state.refined).terms > 0, state.refined, jnp.stack(first))
        rule = Rule(*fields)
        use = is_open & ((t <= time) & (t - begins >= ripple.since * span))[:, None]
        far = far_weights(rule, t)

        def add_block(block: Array, carry: tuple[Array, Array, Survey]) -> tuple[Array, Array, Survey]:
            s, weights = samples(rule, block * BLOCK + np.arange(BLOCK), t, far)
            s = jnp.where(choice.good, s, choice.points)
            evaluated = jax.vmap(problem.transform, (None, 0))(parameters, s)
            sums, total = _weighted(evaluated, s, weights, t, use)
            return carry[0] + sums, carry[1] + total, saddle.survey(choice.points, evaluated, choice.wide)

        # Under vmap an element that has finished still takes the steps of the others.
        blocks = jnp.where(choice.good, jnp.ceil(rule.size() / BLOCK), 1).astype(int) * is_open.any()
        empty = jnp.zeros((4, *shape), complex), jnp.zeros(shape), state.survey
        sums, total, survey = lax.fori_loop(0, blocks, add_block, empty)

        def after_survey() -> _State:
            bounds = saddle.log_bound(survey.s[:, None, None], survey.logs[:, None], t[:, None])
            tightest = jnp.minimum(state.tightest, bounds.min(0))
            return state._replace(survey=survey, tightest=tightest, surveys=state.surveys + 1)

        def after_sum() -> _State:
            bound = saddle.log_bound(choice.shift, state.survey.logs[choice.at], t[:, None])
            if problem.delayed:
                bound = saddle.with_earlier_copy(bound, state.survey, onset.at, rule, t)
            is_lead = np.arange(use.size).reshape(shape) == lead
            own = is_lead | use & (t - begins >= _OWN * span)[:, None] & (bound <= state.tightest + saddle.CLOSE)
            line = refinement.Line(sums.at[0].add(known), total, bound + jnp.log(time / span), use, own)
            verdict = refinement.judge(problem, rtol, atol, rule, line, span, ripple)
            answered = verdict.kept | verdict.zero
            failed = (is_lead & ~answered).any()
            # Right next to a jump the saddle point lies further out than the harmonics reach. A nearer line costs
            # few digits.
            reach = _REACH / ripple.lattice
            nearer = ~verdict.refine & failed & (rule.harmonics > 0) & (jnp.abs(rule.shift) > 1.01 * reach)
            finished = ~verdict.refine & ~nearer
            # An output that fails where the lead did not gets a line of its own.
            settled = finished & (answered | own & failed)
            value = jnp.where(verdict.kept, line.sums[0].real, jnp.where(verdict.zero, 0, np.nan))
            # To show that a value is negligible, the transform needs no more than its first digit.
            error = state.survey.errors[choice.at] * jnp.where(verdict.zero, rtol, 1)
            found = _Found(
                values=jnp.where(settled, value, state.found.values),
                error=jnp.where(settled, error, state.found.error),
                owner=jnp.where(settled, jnp.where(verdict.kept, state.found.lines, _NO_LINE), state.found.owner),
                rules=lax.dynamic_update_index_in_dim(state.found.rules, fields, state.found.lines, 0),
                lines=state.found.lines + finished,
            )
            return state._replace(
                found=found,
                surveys=jnp.where(verdict.refine, state.surveys, 0),
                reach=jnp.where(verdict.refine, state.reach, jnp.where(nearer, reach, np.inf)),
                refined=jnp.where(verdict.refine, jnp.stack(verdict.rule), no_rule),
                rippled=verdict.rippled,
            )

        return lax.cond(choice.good, after_sum, after_survey)

    def unfinished(state: _State) -> Array:
        return (state.found.owner == _OPEN).any() & (state.found.lines < _MAX_LINES)

    harmless = np.array(Rule(period=1, terms=1), float)
    nothing = _Found(
        values=jnp.where(wanted > 0, np.nan, jnp.zeros(shape)),
        error=jnp.zeros(shape),
        owner=jnp.where((wanted > 0) & (t > 0)[:, None], _OPEN, jnp.full(shape, _NO_LINE, int)),
        rules=jnp.tile(harmless, (min(wanted.size, _MAX_LINES), 1)),
        lines=jnp.zeros((), int),
    )
    unknown = jnp.full((BLOCK, shape[1]), np.inf, float)
    first = _State(
        found=nothing,
        survey=Survey(jnp.zeros(BLOCK), unknown, unknown),
        tightest=jnp.full(shape, np.inf, float),
        surveys=jnp.zeros((), int),
        reach=jnp.array(np.inf, float),
        refined=no_rule,
        rippled=jnp.zeros(shape, bool),
    )
    return lax.while_loop(unfinished, step, first).found


def _weighted(
    evaluated: Evaluation, s: Array, weights: Complex[Array, "sums times block"], t: Array, use: Array
) -> tuple[Complex[Array, "sums times columns"], Outputs]:
    """The weighted sums over one block, and the size of the first one's terms."""
    mantissa, cancelled = evaluated.rest or (evaluated.value.mantissa, 0)
    exponent = evaluated.value.exponent
    size = magnitude(mantissa) + cancelled
    order = (exponent + binary_order(size, -1100.0)).max(0)
    terms, sizes = (jnp.where(use.any(0), Scaled(x, exponent).in_units_of(order), 0) for x in (mantissa, size))
    scale = jnp.exp(jnp.where(use, s[0].real * t[:, None] + order * np.log(2), -np.inf))
    return weights @ terms * scale, magnitude(weights[0]) @ sizes * scale


def _sum_again(problem: Problem, found: _Found, parameters: Any, t: Array, known: Outputs) -> Outputs:
    """The values of a finished search, as a differentiable sum over its rules."""
    sizes = jnp.ceil(Rule(*found.rules.T).size(probe=False) / BLOCK).astype(int)
    blocks = jnp.where(np.arange(len(sizes)) < found.lines, sizes, 0)
    ends = jnp.cumsum(blocks)

    def add_block(block: Array, values: Array) -> Array:
        # Past its last block, an element of a batch repeats that block, so that its masked steps stay finite.
        block = jnp.clip(block, 0, ends[-1] - 1)
        line = (ends <= block).sum()
        within_line = block - ends[line] + blocks[line]
        s, weights = samples(Rule(*found.rules[line]), within_line * BLOCK + np.arange(BLOCK), t)
        evaluated = jax.vmap(problem.transform, (None, 0))(parameters, s)
        return values + _weighted(evaluated, s, weights[:1], t, found.owner == line)[0][0].real

    values = repeat(add_block, jnp.where(found.owner >= 0, known, 0), ends[-1], _MAX_BLOCKS)
    return poison(values, ~jnp.isnan(found.values) & (ends[-1] <= _MAX_BLOCKS))
