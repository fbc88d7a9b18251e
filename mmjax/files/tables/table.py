"""What every kind of table offers: its first rows as a sample of each column, and then its rows in batches."""

import re
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeVar

import numpy as np
from jaxtyping import Float, Int, Shaped

from ..cells import numbers
from ..cells.dates import MOMENT, Calendar
from ..cells.shapes import BadCell, as_cells, require, shape_of, text_of
from ..packets.record import PARTS
from ..source import quoted
from .names import ROW_NUMBERS, is_one_of, name_and_unit, unit_called

SAMPLE_ROWS = 1000
MEND = "mend or delete that row, or choose the others with where="

Column = Shaped[np.ndarray, " rows"]
"""Cells of text, or the numbers, `datetime64` or `timedelta64` of a binary file."""
Rows = slice | Int[np.ndarray, " rows"]
ALL = slice(None)
_Row = TypeVar("_Row")

_LISTED = 30
_EXAMPLES = 6


class Batch(NamedTuple):
    """Some rows of a table, with their lines in the file. A column is cut out only if it is asked for."""

    places: Sequence[int] | Int[np.ndarray, " rows"]
    column: Callable[[int, Rows], Column]

    def part(self, rows: Int[np.ndarray, " rows"]) -> "Batch":
        return Batch(np.asarray(self.places)[rows], lambda index, which: self.column(index, rows[which]))


class Wanted(NamedTuple):
    """The columns that will be asked for: those that each row must have, with the times first, and the others.

    Those that are also in `numbers` may come as floats.
    """

    needed: list[int]
    optional: list[int]
    numbers: Collection[int] = ()


@dataclass(frozen=True)
class Table:
    """A table that is ready to be read, once.

    Attributes:
        sample: The first rows that look like data.
        units: A row of units below the header.
        place: What the file's rows are called in a message.
        by_a_server: Whether a server writes such a file, each row as its request ends.
    """

    header: list[str] | None
    sample: list[list[str]]
    batches: Callable[[Wanted], Iterator[Batch]]
    units: list[str] | None = None
    place: str = "line"
    by_a_server: bool = False


def batch_of(places: Sequence[int], rows: Sequence[_Row], cell: Callable[[_Row, int], str]) -> Batch:
    """A batch from rows that were read one by one."""

    def column(index: int, which: Rows) -> Column:
        chosen = rows[which] if isinstance(which, slice) else [rows[i] for i in which.tolist()]
        return as_cells(cell(row, index) for row in chosen)

    return Batch(places, column)


def as_texts(column: Column) -> list[str]:
    """A column as it would stand in a text file."""
    if column.dtype.kind == "S":
        return list(map(text_of, column.tolist()))
    if column.dtype.kind == "M":
        return np.datetime_as_string(column, "ns").tolist()
    if column.dtype.kind == "m":
        return [f"{seconds:.9f}s" for seconds in np.abs(np.nan_to_num(column / np.timedelta64(1, "s"))).tolist()]
    return [repr(value).removesuffix(".0") for value in column.tolist()]


def as_floats(column: Column, decimal: str) -> Float[np.ndarray, " rows"]:
    return numbers.floats(column, decimal) if column.dtype.kind == "S" else column.astype(float)


def as_nanoseconds(column: Column) -> Int[np.ndarray, " rows"]:
    if column.dtype.kind == "S":
        return numbers.nanoseconds(column)
    require(np.isfinite(column), "is not a finite time")
    fine = column.astype(f"{column.dtype.kind}8[ns]")
    if np.can_cast(column.dtype, fine.dtype):
        require(fine.astype(column.dtype) == column, "is too large for a time")
    return fine.view(np.int64)


def sample_of(columns: Sequence[Column]) -> list[list[str]]:
    return [list(row) for row in zip(*(as_texts(column[:SAMPLE_ROWS]) for column in columns), strict=True)]


class Sample:
    """The first cells of one column. `cells` lacks those that say that a value is missing."""

    def __init__(self, index: int, name: str, unit_cell: str, cells: list[str]) -> None:
        self.index = index
        self.name = name
        self.unit = unit_called(unit_cell) or name_and_unit(name)[1]
        self.all_cells = cells
        self.cells = [cell for cell in cells if not numbers.is_blank(cell)]
        kinds = set(map(numbers.kind_of, self.cells))
        self.kind = kinds.pop() if len(kinds) == 1 else "moment" if "moment" in kinds else "text"

    def __str__(self) -> str:
        return quoted(self.name) if self.name else str(self.index)

    @cached_property
    def values(self) -> Float[np.ndarray, " rows"]:
        """The numbers, or the moments in seconds. A column's errors are reported, with their lines, if it is chosen."""
        try:
            if self.kind == "moment":
                with_seconds = (re.sub(r"^(\d\d?:\d\d)(?!:)", r"\1:00", cell) for cell in self.cells)
                whole, fraction = Calendar().read(as_cells(with_seconds))
                return whole + fraction / PARTS
            return numbers.floats(as_cells(self.cells), numbers.decimal_mark(self.cells))
        except (BadCell, ValueError):
            return np.full(len(self.cells), np.nan)

    def is_whole(self) -> bool:
        look_whole = all(re.fullmatch(r"[1-9]\d{0,2}(\D\d{3})+|\d+", cell) for cell in self.cells)
        return look_whole or not (self.values % 1).any()

    def climbs(self) -> bool:
        steps = np.diff(self.values)
        return bool(steps.any() and (steps >= 0).mean() > 0.9)

    def counts_rows(self) -> bool:
        counted = ([str(n) for n in range(first, first + len(self.cells))] for first in (0, 1))
        return is_one_of(self.name, ROW_NUMBERS) or self.cells in counted

    def holds_spans(self) -> bool:
        return bool(self.cells) and all(map(numbers.is_span, self.cells))

    @cached_property
    def tries(self) -> list[str]:
        """The known durations that the cells list."""
        return [one for cell in self.cells for one in numbers.tries_in(cell) or []]

    def holds_durations(self) -> bool:
        fit = [numbers.is_number(one) or numbers.is_span(one) or numbers.is_short_span(one) for one in self.tries]
        return sum(fit) > len(fit) / 2

    def lacks_dates(self) -> bool:
        """Whether the cells are times of day alone."""
        clock = MOMENT.fullmatch(shape_of(self.cells[0])) if self.kind == "moment" else None
        return bool(clock and not clock["date"])

    def looks_like_dates(self) -> bool:
        return bool(self.cells) and all(map(numbers.looks_like_date, self.cells))


def samples_of(table: Table) -> list[Sample]:
    columns = list(zip(*table.sample, strict=True))
    names = table.header or [""] * len(columns)
    units = (table.units or []) + [""] * len(columns)
    return [Sample(i, names[i], units[i], list(cells)) for i, cells in enumerate(columns)]


def choices(samples: list[Sample]) -> str:
    """The columns, each with its first cell if it has no name of its own."""
    unnamed = [column for column in samples if re.fullmatch(r"(field \d+)?", column.name) and column.cells]
    shown = [f"{one} ({quoted(one.cells[0])})" if one in unnamed else str(one) for one in samples[:_LISTED]]
    return ", ".join(shown) + ", ..." * (len(samples) > _LISTED)


def examples(cells: list[str]) -> str:
    different = list(dict.fromkeys(cells))
    return ", ".join(map(quoted, different[:_EXAMPLES])) + ", ..." * (len(different) > _EXAMPLES)
