"""A swept function as a program for one point, with every number it closed over turned into an argument.

The function is traced afresh in every sweep, so a changed closure or global is always seen. What is left once the
numbers are taken out is the program's structure, and compiled code is cached under that.
"""

import hashlib
import math
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Int

from .columns import is_random_key


class Recent:
    """A cache of the entries last used."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._entries: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: Hashable) -> Any:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
            return self._entries.get(key)

    def put(self, key: Hashable, value: Any) -> None:
        with self._lock:
            self._entries[key] = value
            while len(self._entries) > self._capacity:
                self._entries.popitem(last=False)


_digests = Recent(128)


@dataclass(frozen=True)
class Program:
    """The computation for one point."""

    jaxpr: core.Jaxpr
    """Its outputs are the result's leaves, and then the values that are watched for NaN."""
    constants: list[Any]
    inputs: Sequence[jax.ShapeDtypeStruct]
    result: Any
    """The result's tree, with a shape and a dtype at each leaf."""

    def function(self) -> Callable[[list[Any], list[Array]], tuple[list[Array], Int[Array, " 2"]]]:
        """Maps (constants, inputs) to the result's leaves and two counts of NaN: in them, and in watched values."""
        jaxpr, returned = self.jaxpr, len(jax.tree.leaves(self.result))

        def point(constants: list[Any], inputs: list[Array]) -> tuple[list[Array], Int[Array, " 2"]]:
            outputs = jax.core.eval_jaxpr(jaxpr, constants, *inputs)
            leaves = [jnp.zeros(leaf.shape) if leaf.dtype == jax.dtypes.float0 else leaf for leaf in outputs[:returned]]
            return leaves, jnp.stack([_count_nan(leaves), _count_nan(outputs[returned:])])

        return point

    @cached_property
    def structure(self) -> Hashable:
        """Equal for two programs only if they compute the same function of their constants and inputs."""
        numbers: dict[Any, int] = {}

        def name(variables: Sequence[Any]) -> tuple[Hashable, ...]:
            return tuple((numbers.setdefault(variable, len(numbers)), variable.aval) for variable in variables)

        head = name(self.jaxpr.constvars), name(self.jaxpr.invars)
        # Inner programs and rules compare by identity, which JAX's own caches preserve from call to call.
        body = tuple(
            (step.primitive, tuple(step.params.items()), name(step.invars), name(step.outvars))
            for step in self.jaxpr.eqns
        )
        structure = head, body, name(self.jaxpr.outvars), len(jax.tree.leaves(self.result))
        try:
            hash(structure)
        except TypeError:
            return object()
        return structure

    @cached_property
    def footprint(self) -> int:
        """The bytes that the largest step writes for one point: a rough measure of the working set."""
        return max(_footprint(self.jaxpr), sum(_size(variable) for variable in self.jaxpr.invars), 8)

    @cached_property
    def calls_python(self) -> bool:
        """Whether it holds a host callback, whose body is no part of the program's text."""
        return any("callback" in step.params for jaxpr in nested(self.jaxpr) for step in jaxpr.eqns)

    @cached_property
    def text_digest(self) -> bytes:
        """A hash of the program, without its constants, that is the same in every process and on every device."""
        if (digest := _digests.get(self.structure)) is None:
            traced = jax.jit(self.function(), keep_unused=True).trace(self.constants, list(self.inputs))
            digest = lowered_digest(traced, traced.lower(lowering_platforms=("cpu",)))
            _digests.put(self.structure, digest)
        return digest


def trace(function: Callable[..., Any], inputs: Sequence[jax.ShapeDtypeStruct]) -> Program:
    """Trace `function` now, whatever JAX remembers of it."""
    closed, result = jax.make_jaxpr(lambda *leaves: function(*leaves), return_shape=True)(*inputs)
    variables, constants = list(closed.jaxpr.constvars), list(closed.consts)
    if any(isinstance(constant, jax.core.Tracer) for constant in constants):
        raise RuntimeError(
            "sweep was called under jit, grad or vmap, but it runs its own chunks and returns an xarray result. "
            "Move the transformation inside fn, or use jax.vmap in place of sweep."
        )

    def lifted(atoms: Sequence[Any]) -> list[Any]:
        found = []
        for atom in atoms:
            if isinstance(atom, core.Literal):
                constants.append(_constant(atom))
                variables.append(core.Var(atom.aval))
            found.append(variables[-1] if isinstance(atom, core.Literal) else atom)
        return found

    steps = [step.replace(invars=lifted(step.invars)) for step in closed.jaxpr.eqns]
    outputs = lifted(closed.jaxpr.outvars) + _watched(closed.jaxpr)
    jaxpr = closed.jaxpr.replace(constvars=variables, eqns=steps, outvars=outputs)
    constants = [constant if isinstance(constant, jax.Array) else np.array(constant) for constant in constants]
    return Program(jaxpr, constants, inputs, result)


def nested(jaxpr: core.Jaxpr) -> Iterator[core.Jaxpr]:
    """`jaxpr` and every program inside it, once each."""
    seen, waiting = {id(jaxpr)}, [jaxpr]
    while waiting:
        yield (current := waiting.pop())
        for step in current.eqns:
            for inner in core.jaxprs_in_params(step.params):
                if id(inner) not in seen:
                    seen.add(id(inner))
                    waiting.append(inner)


def lowered_digest(traced: Any, lowered: Any) -> bytes:
    """A hash of a lowered function's text and of the arrays inside it, which newer JAX leaves out of the text."""
    known: dict[int, bytes] = {}

    def arrays(jaxpr: Any) -> bytes:
        if id(jaxpr) not in known:
            atoms = [*(atom for step in jaxpr.eqns for atom in step.invars), *jaxpr.outvars]
            held = [atom.val for atom in atoms if isinstance(atom, core.Literal)]
            digest = hashlib.sha256(b"".join(map(array_bytes, [*held, *getattr(jaxpr, "consts", ())])))
            for step in jaxpr.eqns:
                digest.update(b"".join(map(arrays, core.jaxprs_in_params(step.params))))
            known[id(jaxpr)] = digest.digest()
        return known[id(jaxpr)]

    return hashlib.sha256(lowered.as_text().encode() + arrays(traced.jaxpr.jaxpr)).digest()


def array_bytes(value: Any) -> bytes:
    """The shape, type and content of an array, for hashing."""
    array = np.asarray(jax.random.key_data(value) if is_random_key(value) else value)
    return f"{array.shape}{array.dtype}".encode() + array.tobytes()


def _constant(literal: Any) -> Any:
    if is_random_key(literal.val):
        return literal.val
    return np.asarray(literal.val, literal.aval.dtype)


def _watched(jaxpr: core.Jaxpr) -> list[Any]:
    """The real values from which an integer or a boolean is made.

    A band that is too short shows as NaN, but `argmax(loss < target)` would turn that NaN into a plausible number.
    """
    watched = {
        variable: None
        for step in jaxpr.eqns
        if not all(_is_inexact(output) for output in step.outvars)
        for variable in step.invars
        if not isinstance(variable, core.Literal) and _is_inexact(variable)
    }
    return list(watched)


def _is_inexact(variable: Any) -> bool:
    return hasattr(variable.aval, "dtype") and jax.dtypes.issubdtype(variable.aval.dtype, jnp.inexact)


def _count_nan(arrays: Sequence[Array]) -> Int[Array, ""]:
    return sum((jnp.isnan(array).sum() for array in arrays), jnp.zeros((), int))


def _size(variable: Any) -> int:
    aval = variable.aval
    return math.prod(aval.shape) * aval.dtype.itemsize if hasattr(aval, "dtype") else 0


_footprints: weakref.WeakKeyDictionary[Any, int] = weakref.WeakKeyDictionary()


def _footprint(jaxpr: core.Jaxpr) -> int:
    if jaxpr not in _footprints:
        sizes = [sum(_size(output) for output in step.outvars) for step in jaxpr.eqns]
        sizes += [_footprint(inner) for step in jaxpr.eqns for inner in core.jaxprs_in_params(step.params)]
        _footprints[jaxpr] = max(sizes, default=0)
    return _footprints[jaxpr]
