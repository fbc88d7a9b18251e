"""A distribution as a solver leaves it, for the models that need no level reduction, and the running of its methods.

The methods of a `Solution` check nothing, work on flat arrays, and give NaN where they fail. `evaluate` compiles one
of them, once for each shape, and turns a NaN into a second try or an error.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Inexact

from ..numerics import idioms, quantiles
from ..numerics.checks import poison
from ..numerics.compiling import tuned_jit
from ..numerics.frozen import Frozen
from ..numerics.iteration import in_chunks
from ..numerics.quantiles import Level
from . import time_domain
from .driver import widened
from .time_domain import CDF, PDF, SF

_POINTS_AT_ONCE = 4096

Scalar = Float[Array, ""]
Points = Float[Array, " n"]


class Solution(Frozen):
    """The distribution of a quantity X."""

    max_order: ClassVar[int] = 100
    failure: ClassVar[str] = "The result is out of float64's range. Rescale the units, or ask for a nearer point."

    def witness(self) -> Scalar:
        """A finite number that depends on the whole model, and so is NaN if that was refused under a trace."""
        raise NotImplementedError

    def prepared(self) -> Self:
        """The same with what its curves and quantiles share, so that this is compiled only once."""
        return self

    def widened(self, points: Points | Level | None) -> Self | None:
        """The same with a longer band or series, if that may mend a NaN at these points."""
        return None

    def and_wider(self, points: Points | Level | None) -> Iterator[Self]:
        solution: Self | None = self
        while solution is not None:
            yield solution
            solution = solution.widened(points)

    def reported(self, result: Array, has_failed: Array) -> Array:
        """A traced `result`. Where it `has_failed`, an enclosing sweep learns which of its limits to widen."""
        return result

    def apply(self, method: Callable[..., Array], *args: object) -> Array:
        """The result of an unbound method. A solution for several buffers or times maps it over them."""
        return idioms.inherit_nan(method(self, *args), self.witness())

    def moments(self, order: int) -> Float[Array, " order"]:
        """The moments from 1 to `order`."""
        raise NotImplementedError

    def moment(self, k: int) -> Scalar:
        return self.moments(k)[-1] if k else jnp.ones(())

    def variance(self) -> Scalar:
        return idioms.variance(*self.moments(2))

    def decay_rate(self) -> Scalar:
        raise NotImplementedError

    def curve(self, x: Points, kind: Array, rtol: Scalar, is_density: bool) -> Points:
        """One kind of curve. `is_density` repeats `kind == PDF` as a static value, where that saves work."""
        raise NotImplementedError

    def quantile(self, level: Level, rtol: Scalar) -> Points:
        raise NotImplementedError

    def laplace(self, s: Inexact[Array, " n"], may_be_left: bool) -> Inexact[Array, " n"]:
        """E[e^{-sX}]. Unless it `may_be_left` of the imaginary axis, s is known to be in the range of convergence."""
        raise NotImplementedError


class Amount(Solution):
    """An amount of work or fluid in steady state: an atom at 0, and a tail."""

    # The smallest probability whose quantile can be found.
    least_level: ClassVar[float] = 1e-300

    def probabilities(self, x: Points, kinds: Array, rtol: Scalar, atol: Points, is_density: bool) -> Points:
        """At each finite x ≥ 0, the curve of its kind, to within `rtol` or else `atol`."""
        raise NotImplementedError

    def transform(self, s: Inexact[Array, " n"]) -> Inexact[Array, " n"]:
        """E[e^{-sX}], wherever it converges."""
        raise NotImplementedError

    def landmarks(self) -> tuple[Scalar, Scalar, Scalar]:
        """P(X = 0), P(X > 0), and a typical value above 0."""
        raise NotImplementedError

    def on_atoms(self, x: Points) -> Points:
        """Quantiles that a search has brought up to an atom, put on that atom."""
        return x

    def curve(self, x: Points, kind: Array, rtol: Scalar, is_density: bool) -> Points:
        inside = (x >= 0) & (x < np.inf)
        kinds = jnp.full(x.shape, kind)
        values = self.probabilities(jnp.where(inside, x, 0), kinds, rtol, jnp.zeros(x.shape), is_density)
        outside = (kind != PDF) & ((x > 0) == (kind == CDF))
        return poison(jnp.where(inside, time_domain.at_most_one(values, kind), outside), ~jnp.isnan(x))

    def quantile(self, level: Level, rtol: Scalar) -> Points:
        atom, positive, typical = lax.stop_gradient(self.landmarks())
        rtol = time_domain.search_rtol(rtol)
        # The search may overshoot to where a tail has no digits. There it need only know that the tail is small.
        atol = rtol * lax.stop_gradient(level.smaller)

        def tails(x: Array, upper: Array, active: Array) -> tuple[Array, Array]:
            values = self.probabilities(jnp.where(active, x, 0), jnp.where(upper, SF, CDF), rtol, atol, False)
            return poison(values, ~active | (level.smaller >= self.least_level)), jnp.zeros_like(x)

        past_zero = level.lies_past(atom, positive) & (typical > 0)
        wanted = past_zero & (level.above > 0)
        x = quantiles.continuous(tails, level, jnp.where(typical > 0, typical, 1), wanted, rtol)[0]
        return poison(jnp.where(wanted, self.on_atoms(x), jnp.where(past_zero, np.inf, 0)), ~jnp.isnan(level.value))

    def laplace(self, s: Inexact[Array, " n"], may_be_left: bool) -> Inexact[Array, " n"]:
        converges = (s.real >= 0) | (s.real > -lax.stop_gradient(self).decay_rate()) if may_be_left else True
        return poison(self.transform(s), converges)


def evaluate(
    method: Any,
    points: Array | Level | None = None,
    *args: object,
    static: tuple[Hashable, ...] = (),
    failure: str | None = None,
) -> Array:
    """`method(points, *args, *static)` for a bound method of a `Solution`, with points of any shape or with none."""
    flat = None if points is None else points.ravel()

    def attempt(solution: Solution) -> tuple[Array, Array]:
        return _run(method.__func__, static, solution, flat, args)

    def report(result: Array, solution: Solution, has_failed: Array) -> Array:
        inputs = [solution.witness(), *jax.tree.leaves((flat, args))]
        return solution.reported(result, has_failed & ~jnp.stack([jnp.isnan(x).any() for x in inputs]).any())

    result = widened(attempt, method.__self__.and_wider(flat), failure or method.__self__.failure, report)
    return result if points is None else result.reshape(result.shape[:-1] + jax.tree.leaves(points)[0].shape)


@tuned_jit(0, 1)
def _run(
    method: Callable, static: tuple, solution: Solution, points: Points | Level | None, args: tuple
) -> tuple[Array, Array]:
    def points_first(part: Points | Level) -> Array:
        return jnp.moveaxis(solution.apply(method, part, *args, *static), -1, 0)

    if points is None:
        result = solution.apply(method, *args, *static)
    else:
        result = jnp.moveaxis(in_chunks(points_first, points, _POINTS_AT_ONCE), 0, -1)
    # The product makes the derivatives of a NaN NaN too.
    return poison(result, ~jnp.isnan(result)), jnp.isnan(result).any()
