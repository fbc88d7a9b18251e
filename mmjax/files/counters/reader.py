"""A monitor's export: which columns hold its counters, and their readings in the order of time."""

import os
import re
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from jaxtyping import Float

from ..cells.numbers import decimal_mark, is_blank
from ..cells.shapes import BadCell, as_cells
from ..packets.options import LABEL_FILTERS, Options
from ..source import Path, open_source, quoted
from ..tables.columns import Columns, choose_columns, find_column
from ..tables.names import words_of
from ..tables.reader import open_table
from ..tables.table import ALL, MEND, Batch, Column, Sample, Table, as_floats, as_texts, choices, examples, samples_of
from ..tables.times import Times
from ..tables.values import matches
from .intervals import Counter, CounterTable, Readings, Role, in_intervals

_BYTES = r"bytes?|octets?|bits?\b|\b[kmg]?(bps|b|bit)\b|cells"
_DROPS = "drop|discard|lost|loss|verworfen"
_PEAKS = "peak|max|water ?mark|high"
_LENGTHS = "queue|qlen|depth|backlog|occupancy|buffer|limit"
_OTHERS = "err|ratio|percent|pct|multicast|broadcast|[nb]u?cast|mcast"
# For each role, the words that its name must have, and those that it must not.
_NAMES: dict[Role, tuple[str, str]] = {
    "packets": (
        r"packet|pake?t|pkt|pck|frame|pps|request|count|arriv|offered|sent\b",
        "|".join([_BYTES, _DROPS, _PEAKS, _LENGTHS, _OTHERS, r"size|len|\btime"]),
    ),
    "drops": (_DROPS, f"{_BYTES}|{_OTHERS}"),
    "peaks": (_PEAKS, f"{_BYTES}|{_DROPS}|{_OTHERS}|pps|rate|limit|size|latency|delay|cpu"),
    "size": (_BYTES, "|".join([_DROPS, _PEAKS, _LENGTHS, _OTHERS, "size|len|mem"])),
}
_DIRECTIONS = {
    "in": r"\b((hc)?in\b|rx|receive|recv|ingress|input)",
    "out": r"\b((hc)?out\b|tx|transmit|sent|egress|output)",
}
_A_SECOND = r"\b([kmg]?)(pps|bps|bits? s)\b|\brate\b| (s|sec|second)$"
_THOUSANDS = re.compile(r"[1-9]\d{0,2}\.\d{3}")
_MOST_ROWS = 1_000_000


def read_counters(
    path: Path, options: Options, named: Mapping[Role, str | None], totals: bool | None, packet_size: float | None
) -> CounterTable:
    """Read a table with a time column and counters.

    Args:
        options: How to read the times, and which rows to keep. `direction` chooses among the columns.
        named: The column of each counter, or "none". The others are found by their names.
        totals: Whether the counters are totals so far. By default their values tell.
        packet_size: Gives the packets if the table counts only bytes.
    """
    notes: list[str] = []
    with open_source(path) as source:
        if unfit := [name for name in LABEL_FILTERS if name != "direction" and getattr(options, name) is not None]:
            raise ValueError(f"{unfit[0]}= is for packets; choose among the rows of counters with where=.")
        table = open_table(source, options, notes)
        chosen = _choose(samples_of(table), named, options, notes)
        if "packets" not in chosen and packet_size is None:
            raise ValueError(f"column {chosen['size']} counts bytes, and none counts packets; set packet_size=.")
        times, readings = _rows(table, chosen, options, notes)
        found = {role: _counter(role, chosen[role], readings[role]) for role in _NAMES if role in chosen}
        counters = in_intervals(times, found, totals, packet_size, notes)
        notes += ["the compressed file is cut off; its whole lines were read."] * source.cut_off
    for note in notes:
        warnings.warn(f"{os.fspath(path)}: {note}", stacklevel=2)
    return counters


def _says(column: Sample, pattern: str) -> re.Match[str] | None:
    name = re.sub(r"(?<=[a-z])(?=[A-Z][a-zA-Z])", " ", column.name)  # as in ifInDiscards
    return re.search(pattern, " ".join(words_of(name.replace("%", " percent "))))


def _direction(column: Sample) -> str | None:
    return next((way for way, pattern in _DIRECTIONS.items() if _says(column, pattern)), None)


def _counter(role: Role, column: Sample, readings: Readings) -> Counter:
    rate = None if role == "peaks" else _says(column, _A_SECOND)
    in_bits = role == "size" and _says(column, r"bits?\b|bps") and "Bps" not in column.name
    scale = 1000.0 ** " kmg".index((rate and rate[1]) or " ") / (8 if in_bits else 1)
    return Counter(column.name or str(column), readings, scale, bool(rate), _direction(column) == "out")


def _choose(
    samples: list[Sample], named: Mapping[Role, str | None], options: Options, notes: list[str]
) -> dict[Role, Sample]:
    """The column of each counter. The others must count the same direction as the packets."""
    given = {role: name for role, name in named.items() if name not in (None, "none")}
    chosen = {role: find_column(samples, f"{role}_column", name) for role, name in given.items()}
    numeric = [one for one in samples if any(re.match(r"-?\d", cell) for cell in one.cells)]
    way = options.direction
    for role, (needed, barred) in _NAMES.items():
        way = next(filter(None, map(_direction, chosen.values())), way)
        numeric = [one for one in numeric if one not in chosen.values() and (not way or _direction(one) in (None, way))]
        fits = [one for one in numeric if _says(one, needed) and not _says(one, barred) and named.get(role) is None]
        if len(fits) > 1:
            raise ValueError(f"several columns could be meant; set {role}_column= to one of {choices(fits)}.")
        if fits:
            chosen[role] = fits[0]
    if "packets" not in chosen and "size" not in chosen:
        if len(samples) != 2 or chosen or samples[1].kind != "number":
            raise ValueError(f"no column seems to count packets; set packets_column= to one of {choices(samples)}.")
        chosen["packets"] = samples[1]
        notes.append(f"column {samples[1]} was taken to count packets. Set packets_column= to be sure.")
    unread = [one for one in numeric if one not in chosen.values() and _says(one, f"{_DROPS}|{_PEAKS}")]
    if unread and not any(named.values()) and not {"drops", "peaks"} <= set(chosen):
        notes.append(f"if {choices(unread)} counts this queue's packets, name it with drops_column= or peaks_column=.")
    return chosen


def _rows(
    table: Table, chosen: dict[Role, Sample], options: Options, notes: list[str]
) -> tuple[Float[np.ndarray, " rows"], dict[Role, Readings]]:
    """The seconds from the first row to each, in order, and the readings."""
    taken = [column.index for column in chosen.values()]
    others = replace(table, sample=[["" if i in taken else x for i, x in enumerate(row)] for row in table.sample])
    options = replace(options, kind="timestamps", size_column="none", duration_column="none")
    columns = choose_columns(others, options, [])
    time = columns.time
    if time.kind == "number" and not (options.unit or time.unit) and time.is_whole() and time.values.max() < 1e8:
        options = replace(options, unit="s")
        notes.append(f"the times in column {time} were taken as seconds. Set unit= to be sure.")
    decimal = options.decimal or _decimal(time, [cell for column in chosen.values() for cell in column.cells])
    clock = Times(time, decimal, options, notes)
    found: dict[Role, list[float]] = {role: [] for role in chosen}
    wanted = columns.wanted()
    count = 0
    for batch in table.batches(wanted._replace(optional=wanted.optional + taken)):
        for column, accepted in columns.where:
            batch = batch.part(np.flatnonzero(matches(batch.column(column.index, ALL), accepted)))
        count += len(batch.places)
        if count > _MOST_ROWS:
            raise ValueError(f"a table of counters may have {_MOST_ROWS:,} rows; cut it, or choose some with where=.")
        if not len(batch.places):
            continue
        column = time
        try:
            clock.extend(_times(batch, columns))
            for role, column in chosen.items():
                found[role] += _numbers(batch.column(column.index, ALL), decimal)
        except BadCell as bad:
            cell = as_texts(batch.column(column.index, ALL))[bad.index]
            place = f"{table.place} {batch.places[bad.index]}"
            raise ValueError(f"{place}: {quoted(cell)} {bad.problem}; {MEND}.") from None
    if count < 2:
        matching = f" that match {options.rows}" * bool(options.rows)
        raise ValueError(f"counters need several rows, and there are {count}{matching}.")
    elapsed = clock.done().elapsed()
    rows = _in_order(elapsed, found, samples_of(table), columns)
    rows = rows[(elapsed[rows] >= (options.start or 0)) & (elapsed[rows] < (options.stop or np.inf))]
    return elapsed[rows], {role: np.array(values, object)[rows] for role, values in found.items()}


def _decimal(time: Sample, cells: list[str]) -> str:
    pointed = [cell for cell in cells if "." in cell]
    if any(cell.count(".") > 1 for cell in pointed):
        return ","
    decimal = decimal_mark(time.cells + cells)
    if decimal == "." and pointed and all(map(_THOUSANDS.fullmatch, pointed)):
        raise ValueError(f"the point in {quoted(pointed[0])} may mark decimals or thousands; set decimal='.' or ','.")
    return decimal


def _times(batch: Batch, columns: Columns) -> Column:
    """A monitor may leave out the seconds, and have the date in a column of its own."""
    times = batch.column(columns.time.index, ALL)
    if columns.time.kind != "moment" or times.dtype.kind != "S":
        return times
    cells = [re.sub(r"^(\d\d?:\d\d)(?!:)", r"\1:00", cell) for cell in as_texts(times)]
    if columns.date is None:
        return as_cells(cells)
    dates = as_texts(batch.column(columns.date.index, ALL))
    return as_cells(f"{date} {cell}" for date, cell in zip(dates, cells, strict=True))


def _numbers(column: Column, decimal: str) -> list[float]:
    """Whole numbers stay ints, since a float cannot hold a counter of 64 bits."""
    if column.dtype.kind != "S":
        return column.tolist()
    cells = as_texts(column)
    values = as_floats(as_cells("0" if is_blank(cell) else cell for cell in cells), decimal).tolist()
    return [
        int(x) if x.isdecimal() else np.nan if is_blank(x) else value for x, value in zip(cells, values, strict=True)
    ]


def _in_order(
    times: Float[np.ndarray, " rows"], readings: dict[Role, list[float]], samples: list[Sample], columns: Columns
) -> np.ndarray:
    """The rows by time. One that is merely repeated counts once."""
    rows = np.unique(times, return_index=True)[1]
    if len(set(zip(times.tolist(), *readings.values(), strict=True))) > len(rows):
        used = [column.index for column in (columns.time, columns.date, *dict(columns.where)) if column]
        labels = [one for one in samples if one.index not in used and one.kind == "text" and len(set(one.cells)) > 1]
        held = "".join(f" Column {one} has {examples(one.cells)}." for one in labels[:2])
        raise ValueError(
            "several rows have the same time. If the table holds several series, choose one with where=; "
            f"if the clock was set back, export the times in UTC.{held}"
        )
    return rows
