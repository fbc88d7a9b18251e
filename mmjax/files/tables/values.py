"""Sizes, labels and durations from the columns of a table, whether those hold text or numbers. NaN is unknown."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float

from ..cells.numbers import decimal_mark, is_blank, is_short_span, is_span, nanoseconds, tries_in
from ..cells.shapes import BadCell, as_cells, require
from ..packets.options import Options, plain
from ..packets.record import ABSENT, DAY, FilePackets, Growing, Label, Role, in_seconds, seconds_in
from ..source import quoted
from . import names
from .table import Batch, Column, Rows, Sample, as_floats, as_texts
from .times import Times

_LARGEST_SIZE = 2**32 - 1
# As in a URL, or after a point as tcpdump writes it.
_WITH_PORT = re.compile(r"(?:\[([\da-fA-F:.]+)\]:|(\d+\.\d+\.\d+\.\d+)[:.]|([\da-f]*:[\da-f:]+)\.)([\w-]+)")
_PORT_OF: dict[Role, Role] = {"src": "src_port", "dst": "dst_port"}

_SKEW = 3600  # seconds by which a time of day may precede its start, and not be of the next day


def as_sizes(column: Column, unit: str | None, decimal: str) -> Float[np.ndarray, " rows"]:
    if unit not in (None, "bytes", "bits"):
        raise ValueError("the sizes are neither in bytes nor in bits; convert them, or set size_column='none'.")
    if column.dtype.kind == "S" and b"-" in column.tobytes():  # as logs write where nothing was sent
        column = np.where(np.strings.strip(column) == b"-", b"0", column)
    sizes = as_floats(column, decimal) / (8 if unit == "bits" else 1)
    good = (sizes >= 0) & (sizes <= _LARGEST_SIZE) & (sizes == np.floor(sizes))
    require(good, "is not a size in whole bytes; mend that row, or set decimal= or size_column=")
    return sizes


def matches(column: Column, values: set[str]) -> Bool[np.ndarray, " rows"]:
    different, which = np.unique(column, return_inverse=True)
    return np.array([plain(text) in values for text in as_texts(different)], bool)[which]


def labels_of(batch: Batch, rows: Rows, columns: dict[Role, list[int]]) -> dict[Role, Label]:
    labels = {role: _label([batch.column(i, rows) for i in indices]) for role, indices in columns.items()}
    for role, port_role in _PORT_OF.items():
        if role in labels:
            codes, texts = labels[role]
            addresses, ports = zip(*map(_address_and_port, texts), strict=True)
            labels[role] = Label(codes, list(addresses))
            labels.setdefault(port_role, Label(codes, list(ports)))
    return labels


def _label(columns: Sequence[Column]) -> Label:
    """Each row's name, from the first of the columns that has one."""
    texts = [ABSENT]
    codes = np.zeros(len(columns[0]), np.intp)
    for column in reversed(columns):
        different, which = np.unique(column, return_inverse=True)
        found = [re.sub(r"^(\d+)\.0$", r"\1", text) for text in as_texts(different)]  # pandas writes port 80 as 80.0
        present = np.array([text not in ("", "-", "nan") for text in found])
        codes = np.where(present[which], len(texts) + which, codes)
        texts += [text if is_there else ABSENT for text, is_there in zip(found, present, strict=True)]
    return Label(codes, texts)


def _address_and_port(text: str) -> tuple[str, str]:
    """Of a tunnel's addresses, which tshark lists with commas, the outer counts."""
    if re.fullmatch(r"[\da-f.:]+(,[\da-f.:]+)+", text):
        text = text.partition(",")[0]
    match = _WITH_PORT.fullmatch(text)
    return (match[1] or match[2] or match[3], match[4]) if match else (text, ABSENT)


class Durations:
    def __init__(self, column: Sample, time: Sample, options: Options, notes: list[str]) -> None:
        self._spans = sum(is_span(one) or is_short_span(one) for one in column.tries) > len(column.tries) / 2
        self._decimal = options.decimal or decimal_mark(column.tries + time.cells)
        self._durations = Growing(np.float64)
        unit = "ns" if self._spans else options.duration_unit or column.unit
        if self._spans and all(map(is_short_span, column.tries)):
            if options.duration_unit not in ("s", "min"):
                raise ValueError(
                    f"in column {column}, {quoted(column.tries[0])} may be minutes or hours; set duration_unit='s' if "
                    "its last part is seconds, or duration_unit='min'."
                )
            unit = "ns" if options.duration_unit == "s" else "60ns"
        self.guessed_seconds = unit is None and not all(map(str.isdecimal, column.tries))
        if self.guessed_seconds:
            unit = "s"
            usual = names.is_one_of(column.name, names.DURATIONS_IN_SECONDS)
            if not usual or seconds_in(options.unit or time.unit or "s") != 1:
                notes.append(f"the durations in column {column} were taken as seconds. Set duration_unit= to be sure.")
        if unit is None or seconds_in(unit) is None:
            raise ValueError(f"cannot tell the unit of column {column}; set duration_unit='s', or 'ms', 'us' or 'ns'.")
        self._unit = unit

    def extend(self, column: Column) -> None:
        if column.dtype.kind == "m":
            self._unit = "ns"
            column = column / np.timedelta64(1, "ns")
        try:
            durations = self._read(column)
        except BadCell:
            durations = self._added_up(column)
        require(durations != np.inf, "is not a finite duration")
        self._durations.extend(np.where(durations < 0, np.nan, durations))

    def _read(self, column: Column) -> Float[np.ndarray, " rows"]:
        is_text = column.dtype.kind == "S"
        return nanoseconds(column).astype(float) if self._spans and is_text else as_floats(column, self._decimal)

    def _added_up(self, column: Column) -> Float[np.ndarray, " rows"]:
        """For a column in which some cells are blank, or list several tries."""
        cells, firsts, which = np.unique(column, return_index=True, return_inverse=True)
        tries = list(map(tries_in, as_texts(cells)))
        owners = np.repeat(np.arange(len(cells)), [len(found or []) for found in tries])
        try:
            parts = self._read(as_cells(one for found in tries for one in found or []))
        except BadCell as bad:
            raise BadCell(int(firsts[owners[bad.index]]), bad.problem) from None
        return np.where([found is None for found in tries], np.nan, np.bincount(owners, parts, len(cells)))[which]

    def done(self) -> Float[np.ndarray, " rows"]:
        return in_seconds(self._durations.done(), self._unit)


class OtherTimes:
    """A column of starts or ends that are on the clock of the rows' own times, and may be blank."""

    def __init__(self, column: Sample, own: Times, decimal: str, options: Options) -> None:
        self._column = column
        self._own = own
        self._times = Times(column, decimal, replace(options, kind="timestamps"), [])
        self._blank = Growing(np.uint8)

    def extend(self, column: Column) -> None:
        self._times.unit = self._times.unit or self._own.unit
        blank = _blanks(column)
        self._blank.extend(blank)
        if not blank.all():
            try:
                self._times.extend(column[~blank])
            except BadCell as bad:
                raise BadCell(int(np.flatnonzero(~blank)[bad.index]), bad.problem) from None

    def since(self, own: FilePackets) -> Float[np.ndarray, " rows"]:
        """Seconds from each row's own time."""
        known = np.flatnonzero(self._blank.done() == 0)
        seconds = np.full(len(own), np.nan)
        if len(known):
            times = self._times.done(compared_with=self._own)
            are_alike = bool(self._times.calendar) == bool(self._own.calendar)
            if own.kind == "gaps" or not are_alike or seconds_in(times.unit) != seconds_in(own.unit):
                raise ValueError(f"column {self._column} is not on the clock of the times; set duration_column=.")
            seconds[known] = times.since(own.chosen(known))
        return seconds - DAY * np.floor((seconds + _SKEW) / DAY) if self._column.lacks_dates() else seconds


def _blanks(column: Column) -> np.ndarray:
    if column.dtype.kind != "S":
        return np.isnan(column)
    odd = np.flatnonzero(~np.strings.isdigit(column.astype("S1")))
    blank = np.zeros(len(column), bool)
    blank[odd] = list(map(is_blank, as_texts(column[odd])))
    return blank
