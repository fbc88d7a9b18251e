"""The highest point M of a fluid level that drifts down: phase-type, with an atom at 0 (Asmussen 1995).

The phase in which the level sets each record is a Markov chain whose clock is the height. With U its subgenerator,
which `riccati.ladder` builds from Ψ, and α the phase at the first record,

    P(M > x) = α exp(U x) 1.

For the reversed phase process, M is the steady level of a fluid queue, or the workload with phase-type service.
"""

from __future__ import annotations

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Inexact

from ...numerics.checks import poison
from ...numerics.gth import off_diagonal, quasi_stationary, solve_transient, with_diagonal
from ...numerics.idioms import horner, stochastic
from ...numerics.iteration import repeat
from ..solution import Amount, Points, Scalar
from ..time_domain import of_kind
from .riccati import LadderProcess

_TERMS = 20
_MAX_BITS = 144


class Records(NamedTuple):
    """A law with the mass `atom` at 0, and else the life of a chain that starts as `start`."""

    atom: Float[Array, ""]
    start: Float[Array, " m"]
    rates: Float[Array, "m m"]
    exit: Float[Array, " m"]


def records_from(ladder: LadderProcess, phase: Float[Array, " starts"]) -> Records:
    """The highest point of a level that starts in the phases `phase`."""
    return Records(phase @ ladder.never, phase @ ladder.entry, ladder.rates, ladder.exit)


def with_service(law: Records, first: Float[Array, "kinds n"], rates: Array, exit: Float[Array, " n"]) -> Records:
    """A wait plus a service. The wait's `atom` and `start` have a row for each kind of `first` state of the service.

    The service is put in front, in a copy for each kind, and the wait then starts as it does for that kind.
    """
    chance = law.atom + law.start.sum(1)
    onward = jnp.hstack([law.start, law.atom[:, None]]) / jnp.where(chance > 0, chance, 1)[:, None]
    onward = jnp.kron(onward.at[:, -1].add(chance == 0), exit[:, None])
    served = jnp.hstack([jnp.kron(jnp.eye(len(first)), rates), onward[:, :-1]])
    return Records(
        0 * chance.sum(),
        jnp.pad((chance[:, None] * first).ravel(), (0, len(law.exit))),
        jnp.vstack([served, jnp.pad(law.rates, ((0, 0), (first.size, 0)))]),
        jnp.concatenate([onward[:, -1], law.exit]),
    )


class PhaseTypeAmount(Amount):
    """The highest point of a level, from its chain of records."""

    law: Records

    def witness(self) -> Scalar:
        return self.law.atom

    def probabilities(self, x: Points, kinds: Array, rtol: Scalar, atol: Points, is_density: bool) -> Points:
        """All points share one chain of squarings: each takes those powers that its binary digits ask for."""
        law = self.law
        size = len(law.exit)
        generator = with_diagonal(jnp.pad(jnp.hstack([law.rates, law.exit[:, None]]), ((0, 1), (0, 0))))
        fastest = lax.stop_gradient(-jnp.diagonal(generator).min())
        step = jnp.ldexp(0.5, -jnp.frexp(fastest)[1])
        steps = jnp.floor(lax.stop_gradient(x) / step)
        jump = jnp.eye(size + 1) + generator / fastest

        # The short step of every state and the remainder of every point are uniformized together.
        first = jnp.vstack([jnp.eye(size + 1), jnp.tile(jnp.append(law.start, law.atom), (len(x), 1))])
        events = fastest * jnp.concatenate([jnp.full(size + 1, step), x - steps * step])[:, None]
        orders = jnp.arange(1.0, _TERMS + 1)
        rows = jnp.exp(-events) * horner(lambda total, order: first + events / order * (total @ jump), first, orders)

        def next_digit(digit: Array, rows: Array) -> Array:
            taken = jnp.floor(jnp.ldexp(steps, -digit)) % 2 == 1
            taken = jnp.pad(taken, (size + 1, 0), constant_values=True)
            return stochastic(jnp.where(taken[:, None], rows @ rows[: size + 1], rows))

        digits = jnp.frexp(jnp.nan_to_num(steps))[1]
        rows = repeat(next_digit, rows, digits.max(initial=0), _MAX_BITS)[size + 1 :]
        alive = rows[:, :size]
        values = jnp.stack([rows[:, size], alive.sum(1), alive @ law.exit])
        return of_kind(kinds, *poison(values, (digits <= _MAX_BITS) | (values[1] == 0)))

    def moments(self, order: int) -> Float[Array, " order"]:
        _, start, rates, exit = self.law
        time = solve_transient(rates, exit, jnp.eye(len(exit)))

        def raise_order(row: Array, k: Array) -> tuple[Array, Array]:
            row = k * row @ time
            return row, row.sum()

        return lax.scan(raise_order, start, jnp.arange(1.0, order + 1))[1]

    def transform(self, s: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        atom, start, rates, exit = self.law
        visited = self._visited()
        rates = off_diagonal(rates) * visited[:, None]

        def at(s: Array) -> Array:
            return atom + start @ solve_transient(rates, jnp.where(visited, exit + s, 1), exit)

        return lax.map(at, s, batch_size=64)

    def decay_rate(self) -> Scalar:
        """Infinite if there is no tail."""
        visited = self._visited()
        rate = quasi_stationary(self.law.rates, self.law.exit, visited | ~visited.any()) @ self.law.exit
        return rate + jnp.where(visited.any(), 0, jnp.inf)

    def landmarks(self) -> tuple[Scalar, Scalar, Scalar]:
        positive = self.law.start.sum()
        return self.law.atom, positive, self.moment(1) / (positive + 1e-300)

    def _visited(self) -> Array:
        _, start, rates, exit = lax.stop_gradient(self.law)
        return start @ solve_transient(rates, exit, jnp.eye(len(exit))) > 0
