"""Names for small tricks that recur, above all for arithmetic that looks as if it did nothing."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import ParamSpec, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike
from jaxtyping import Float, Inexact

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def inherit_nan(value: ArrayLike, source: Array) -> Array:
    """`value`, broadcast against `source`. Where `source` is NaN, so are the value and its derivatives.

    A bad model is marked by NaN in its parameters, and a result that does not depend on them must still show it.
    """
    return 0 * source + value


def no_slope_at_zero(x: Inexact[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Zero, whose derivative is NaN where `x` is 0. Adding it refuses a derivative that would come out wrong there."""
    return 0 * jnp.sqrt(jnp.abs(x))


def clip_rounding(x: Float[Array, "*shape"], low: ArrayLike, high: ArrayLike = jnp.inf) -> Float[Array, "*shape"]:
    """`x` clipped, with the derivative of `x` itself, since only rounding has taken it out of bounds."""
    return x + lax.stop_gradient(jnp.clip(x, low, high) - x)


def either(condition: ArrayLike, this: Result, that: Result) -> Result:
    """`jnp.where` on every leaf of two pytrees."""
    return jax.tree.map(functools.partial(jnp.where, condition), this, that)


def stochastic(matrix: Inexact[Array, "rows columns"]) -> Inexact[Array, "rows columns"]:
    """A stochastic matrix with its row sums restored. Each squaring would otherwise double their rounding."""
    return matrix / matrix.sum(1, keepdims=True)


def polynomial(coefficients: Inexact[Array, "terms ..."], z: Inexact[Array, ""]) -> Inexact[Array, "..."]:
    """Σ_k coefficients[k] z^k."""
    if len(coefficients) == 0:
        return jnp.zeros(coefficients.shape[1:], z.dtype)
    return jnp.polyval(coefficients[::-1].astype(z.dtype), z, unroll=2)


def horner(step: Callable[[Array, Array], Array], first: Array, terms: Array, unroll: bool = False) -> Array:
    """Horner's rule: from `first`, the total becomes `step(total, term)` for each of the `terms`, last to first."""
    return lax.scan(lambda total, term: (step(total, term), None), first, terms, reverse=True, unroll=unroll)[0]


def broadcasting(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` with NumPy's broadcasting, whatever `jax.numpy_rank_promotion` the caller has set.

    Its matrix products are in full precision too, where a GPU would round float32 to ten bits. It goes under
    `jax.jit`, where it costs nothing after the first call. `tuned_jit` has it built in.
    """

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with jax.numpy_rank_promotion("allow"), jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return call


def recomputed(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """`function` for a loop's body. Reverse mode runs it again, which is cheaper than keeping all that it computes."""
    return jax.checkpoint(function, prevent_cse=False)


def variance(mean: Float[Array, "*shape"], second: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The variance from two moments: never negative, and infinite, not NaN, where both moments are."""
    return jnp.where(jnp.isinf(second), second, jnp.maximum(second - jnp.where(jnp.isinf(mean), 0, mean) ** 2, 0))
