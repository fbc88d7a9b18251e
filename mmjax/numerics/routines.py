"""A function with two bodies: compiled code for a CPU, and code in JAX for everything else.

`lax.platform_dependent` would trace both, and `jax.custom_vjp` would rule out forward mode. So a call is a primitive,
made as JAX's tutorial on primitives shows, and only the body that is needed is ever traced. The compiled code gives
values, and through `transpose` first derivatives in reverse. Any other derivative is that of the body in JAX.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from .idioms import broadcasting
from .iteration import jvp_of_varied

Body = Callable[..., Sequence[Array]]


@dataclass(frozen=True, eq=False, repr=False)
class Routine:
    """From arrays to a list of arrays of these shapes."""

    shapes: Sequence[jax.ShapeDtypeStruct]
    in_jax: Body
    on_cpu: Body | None = None
    # If it is linear in its last arguments: from the others and the results' cotangents, to those arguments'.
    transpose: Routine | None = None

    def __call__(self, *arrays: Array) -> list[Array]:
        return _call.bind(*arrays, routine=self)

    def batched(self, size: int, axes: Sequence[int | None], summed: Sequence[bool] = ()) -> Routine:
        """For a batch on these `axes`. It stays on the first axis of each result, unless that is `summed` over it."""
        summed = summed or [False] * len(self.shapes)

        def each(body: Body) -> Body:
            results = jax.vmap(lambda *arrays: list(body(*arrays)), tuple(axes))
            return lambda *arrays: [x.sum(0) if total else x for x, total in zip(results(*arrays), summed, strict=True)]

        transpose = self.transpose
        if transpose:
            fixed = len(axes) - len(transpose.shapes)
            cotangents = [0] * len(self.shapes)
            transpose = transpose.batched(size, [*axes[:fixed], *cotangents], [axis is None for axis in axes[fixed:]])
        pairs = zip(self.shapes, summed, strict=True)
        shapes = [x if total else jax.ShapeDtypeStruct((size, *x.shape), x.dtype) for x, total in pairs]
        return Routine(shapes, each(self.in_jax), self.on_cpu and each(self.on_cpu), transpose)


def _under_vmap(arrays: Sequence[Array], axes: Sequence[int | None], routine: Routine) -> tuple[list[Array], list[int]]:
    arrays = [x if axis is None else jnp.moveaxis(x, axis, 0) for x, axis in zip(arrays, axes, strict=True)]
    size = next(len(x) for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    return routine.batched(size, [axis and 0 for axis in axes])(*arrays), [0] * len(routine.shapes)


def _derivative(primals: Sequence[Array], tangents: Sequence[Any], routine: Routine) -> Any:
    tangents = [jax.custom_derivatives.SymbolicZero(x.aval) if isinstance(x, ad.Zero) else x for x in tangents]
    return jvp_of_varied(lambda *arrays: list(broadcasting(routine.in_jax)(*arrays)), list(primals), tangents)


def _transposed(cotangents: Sequence[Any], *arrays: Any, routine: Routine) -> list[Array | None]:
    assert routine.transpose is not None
    fixed = len(arrays) - len(routine.transpose.shapes)
    slopes = routine.transpose(*arrays[:fixed], *map(ad.instantiate_zeros, cotangents))
    wanted = [y if ad.is_undefined_primal(x) else None for x, y in zip(arrays[fixed:], slopes, strict=True)]
    return [None] * fixed + wanted


def _in_jax(*arrays: Array, routine: Routine) -> Sequence[Array]:
    return broadcasting(routine.in_jax)(*arrays)


def _on_cpu(*arrays: Array, routine: Routine) -> Sequence[Array]:
    is_empty = any(x.size == 0 for x in arrays)
    return broadcasting(routine.in_jax if is_empty or not routine.on_cpu else routine.on_cpu)(*arrays)


def _lowered_for_a_cpu(context: Any, *arrays: Any, routine: Routine) -> Any:
    """A program of `jax.export` must run where the compiled code is absent."""
    body = _in_jax if context.module_context.lowering_parameters.for_export else _on_cpu
    return mlir.lower_fun(body)(context, *arrays, routine=routine)


_call = core.Primitive("mmjax_routine")
_call.multiple_results = True
_call.def_impl(_in_jax)
_call.def_abstract_eval(lambda *_, routine: [jax.core.ShapedArray(x.shape, x.dtype) for x in routine.shapes])
mlir.register_lowering(_call, mlir.lower_fun(_in_jax))
mlir.register_lowering(_call, _lowered_for_a_cpu, platform="cpu")
batching.primitive_batchers[_call] = _under_vmap
ad.primitive_jvps[_call] = _derivative
ad.primitive_transposes[_call] = _transposed
