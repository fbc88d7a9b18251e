"""Arrivals that carry a class: the marked Markovian arrival process (He and Neuts 1998)."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from ...numerics.checks import Numbers, real_array
from ...numerics.frozen import replace, shown
from ...numerics.gth import off_diagonal, with_diagonal
from .. import base
from ..base import Rules
from .markovian import MAP
from .process import ArrivalProcess, derived
from .superposition import kronecker_sum

MAX_CLASSES = 64

# The matrices D0, D1, ... of each class. Their sum is the whole process, and the first class holds all of its D0.
ByClass = Float[Array, "classes sizes m m"]


class Marked(ArrivalProcess):
    """An arrival process whose batches each belong to one of its `classes`."""

    classes: tuple[str, ...]
    _static: ClassVar[tuple[str, ...]] = ("classes",)

    @derived
    def D(self) -> Float[Array, "sizes m m"]:
        return self._by_class().sum(0)

    def _by_class(self) -> ByClass:
        raise NotImplementedError


class Classes(Marked):
    """Independent sources, each a class of traffic with a name. Where no class is asked for, they act as their sum.

    The phases are those of `superpose`.

    >>> traffic = mj.Classes(voice=mj.Poisson(1.0), bulk=mj.BatchPoisson(0.5, [0, 0, 1]))
    >>> print(traffic.classes, traffic.rate(), traffic.of("voice"))
    ('voice', 'bulk') 2.0 Poisson(arrival_rate=1.0)
    """

    sources: tuple[ArrivalProcess, ...]

    def __init__(self, /, **sources: ArrivalProcess) -> None:
        for name, source in sources.items():
            base.require_type(f"The class {name!r}", source, ArrivalProcess, "an arrival model")
        self._build(classes=_checked_names(sources), sources=tuple(sources.values()))

    def _check_shapes(self) -> None:
        base.require_size("The classes together", self.phases, len(self.classes) * (1 + self.max_batch))

    def of(self, name: str) -> ArrivalProcess:
        """The arrivals of one class by themselves."""
        return self.sources[position(self.classes, "name", name)]

    @property
    def phases(self) -> int:
        return math.prod(source.phases for source in self.sources)

    @property
    def max_batch(self) -> int:
        return max(source.max_batch for source in self.sources)

    def _faster(self, factor: Float[Array, ""]) -> Self:
        return replace(self, sources=tuple(source._faster(factor) for source in self.sources))

    def _by_class(self) -> ByClass:
        stacks = [source.D for source in self.sources]
        alone = jnp.stack([kronecker_sum([D * (c == d) for d, D in enumerate(stacks)]) for c in range(len(stacks))])
        return alone.at[:, 0].set(0).at[0, 0].set(alone[:, 0].sum(0))

    def __repr__(self) -> str:
        return f"Classes({', '.join(map('{}={!r}'.format, self.classes, self.sources))})"


class MarkedMAP(Marked):
    """Classes that share one chain of phases, and so may depend on each other.

    `D1` maps the name of each class to the rates of the transitions that bring one of its packets; they are kept in
    the field `marks`. `D0` holds the rates without an arrival. Where no class is asked for, it acts as their sum.

    >>> traffic = mj.MarkedMAP([[-1.0, 0.0], [0.0, -3.0]], {"ask": [[0, 1.0], [0, 0]], "reply": [[0, 0], [3.0, 0]]})
    >>> print(traffic.rate(), traffic.of("reply").rate())
    1.5 0.75
    """

    D0: Float[Array, "m m"]  # type: ignore[assignment]
    marks: Float[Array, "classes m m"]
    _ranks: ClassVar = {"D0": 2, "marks": 3}

    def __init__(self, D0: Numbers, D1: Mapping[str, Numbers]) -> None:
        if not isinstance(D1, Mapping):
            raise TypeError(f'D1 must map each class to its matrix, as in {{"voice": D1}}, not be {type(D1).__name__}.')
        marks = [real_array(f"D1[{name!r}]", matrix, 2) for name, matrix in D1.items()]
        hidden = real_array("D0", D0, 2)
        if any(matrix.shape != hidden.shape for matrix in marks):
            raise ValueError(f"Each matrix of D1 must have the shape of D0, {hidden.shape}.")
        self._build(classes=_checked_names(D1), D0=hidden, marks=marks)

    def _check_shapes(self) -> None:
        base.require_square("D1", self.marks)

    def _rules(self) -> Rules:
        yield from base.transition_rates("D0", self.D0)
        yield base.not_negative("D1", self.marks)

    def _entry_rules(self) -> Rules:
        name = "the sum of D0 and D1"
        yield from base.generator_rows(name, self.D0 + self.marks.sum(0), self.D0.diagonal())
        for rates in self.marks.sum(2):
            yield from base.one_closed_class(name, off_diagonal(self.D0) + self.marks.sum(0), rates)

    def _tidied(self) -> dict[str, Array]:
        return {"D0": with_diagonal(self.D0, self.marks.sum((0, 2)))}

    def of(self, name: str) -> MAP:
        """The arrivals of one class by themselves."""
        c = position(self.classes, "name", name)
        others = jnp.delete(self.marks, c, 0).sum(0)
        return MAP(with_diagonal(self.D0 + others, self.marks[c].sum(1)), self.marks[c])

    def _by_class(self) -> ByClass:
        return jnp.stack([jnp.zeros_like(self.marks).at[0].set(self.D0), self.marks], 1)

    def __repr__(self) -> str:
        marks = ", ".join(f"{name!r}: {shown(self.marks[..., c, :, :])}" for c, name in enumerate(self.classes))
        return f"MarkedMAP(D0={shown(self.D0)}, D1={{{marks}}})"


def class_names(arrivals: ArrivalProcess) -> tuple[str, ...]:
    """Empty for arrivals that carry no class."""
    return arrivals.classes if isinstance(arrivals, Marked) else ()


def by_class(arrivals: ArrivalProcess) -> ByClass:
    """Arrivals that carry no class are one class."""
    return arrivals._by_class() if isinstance(arrivals, Marked) else arrivals.D[None]


def class_index(arrivals: ArrivalProcess, of: str | None) -> int | None:
    """The place of the class that the argument `of` names; None for all packets alike."""
    return None if of is None else position(class_names(arrivals), "of", of)


def position(classes: tuple[str, ...], argument: str, name: object) -> int:
    """The place of the class that an argument names."""
    if not classes:
        raise ValueError(f"{argument} names a class, but the arrivals carry none. Use Classes or a MarkedMAP.")
    if not isinstance(name, str) or name not in classes:
        raise ValueError(f"{argument} names {name!r}, which is no class. They are {', '.join(map(repr, classes))}.")
    return classes.index(name)


def require_every_class(traffic: object, argument: str, given: object) -> None:
    """Refuse an argument that is no dict with an entry for each class."""
    if not isinstance(traffic, Marked):
        raise TypeError(f"traffic must be Classes or a MarkedMAP, not {type(traffic).__name__}.")
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict with an entry for each class, not {type(given).__name__}.")
    for name in given:
        position(traffic.classes, argument, name)
    if missing := [name for name in traffic.classes if name not in given]:
        raise ValueError(f"{argument} must have an entry for each class, but lacks {missing[0]!r}.")


def _checked_names(names: Iterable[object]) -> tuple[str, ...]:
    given = tuple(names)
    if not 1 <= len(given) <= MAX_CLASSES:
        raise ValueError(f"There must be from 1 to {MAX_CLASSES} classes, but there are {len(given)}.")
    if not all(isinstance(name, str) for name in given):
        raise TypeError(f"A class's name must be text, but the names are {given}.")
    return tuple(map(str, given))
