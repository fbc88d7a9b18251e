"""A table's column of times: whether they are timestamps or gaps, in which unit, and their exact values."""

import re

import numpy as np
from jaxtyping import Float

from ..cells.dates import Calendar
from ..cells.numbers import exact_numbers, has_decimals
from ..cells.shapes import BadCell, require
from ..packets.options import Options
from ..packets.record import LARGEST_TIME, TIME_UNITS, FilePackets, Growing, Kind, seconds_in
from . import names
from .names import is_one_of
from .table import Column, Sample, as_floats, as_nanoseconds

_REFERENCE = b"*REF*"
_HIDDEN_BY_REFERENCE = (
    "is a time reference of Wireshark's, which hides when that packet came; choose Edit > Unset All Time References "
    "and export again, or read the capture itself"
)
_ROWS_TO_TELL = 65536
ASK_FOR_UNIT = "set unit='s', or 'ms', 'us', 'ns', 'min', 'h', 'day' or a length such as '100ns'"
_ENOUGH_TO_TELL = 8
_UNIX_SECONDS = (5e8, 4.2e9)  # the years 1985 to 2103
# The years 1970 to 2100, as each counts its days.
_DAY_NUMBERS = {
    "a spreadsheet's dates": (25_569, 73_051),
    "MATLAB's date numbers": (719_529, 767_011),
    "Julian dates": (2_440_587, 2_488_070),
}


class Times:
    """What the header and the options leave open is told from the first batch."""

    def __init__(self, time: Sample, decimal: str, options: Options, notes: list[str]) -> None:
        self._column = time
        self._decimal = decimal
        self._day_first = options.day_first
        self._notes = notes
        self.kind: Kind | None = options.kind
        if self.kind is None and is_one_of(time.name, names.GAPS):
            self.kind = "gaps"
        elif self.kind is None and (is_one_of(time.name, names.TIMESTAMPS + names.STARTS) or time.kind == "moment"):
            self.kind = "timestamps"
        # "0:00:01.5" is a time of day, unless it is known to be a gap.
        self._spans = (time.kind == "text" or self.kind == "gaps") and time.holds_spans()
        self.calendar = Calendar() if time.kind == "moment" and not self._spans else None
        if self.calendar and self.kind == "gaps":
            raise ValueError("gaps must be lengths of time, but the column holds dates; set kind='timestamps'.")
        self.unit = options.unit or ("s" if time.name.startswith("frame.time") else time.unit)
        # nginx has this name for Unix time to the millisecond.
        by_nginx = time.name == "msec" and all(re.fullmatch(r"\d{10}\.\d{3}", cell) for cell in time.cells)
        if self.calendar or self._spans or (by_nginx and not options.unit):
            self.unit = "s"
        if self.unit is not None and seconds_in(self.unit) is None:
            raise ValueError(f"cannot tell the unit of column {time}; {ASK_FOR_UNIT}.")
        self._times: Growing | None = None
        self._fraction = Growing(np.int64)

    def extend(self, column: Column) -> None:
        try:
            times, fraction = self._read(self._from_reference(column) if self._times is None else column)
        except BadCell as bad:
            if column.dtype.kind == "S" and column[bad.index].strip() == _REFERENCE:
                raise BadCell(bad.index, _HIDDEN_BY_REFERENCE) from None
            raise
        if self._times is None:
            self._times = Growing(np.float64 if times.dtype.kind == "f" else np.int64)
        self._times.extend(times)
        if fraction is not None:
            self._fraction.extend(fraction)

    def _from_reference(self, column: Column) -> Column:
        """Wireshark writes *REF* for the packet that it counts from. If that is the first, its time is 0."""
        is_relative = self._column.kind == "number" and not (self._column.values > 1e8).any()
        if column.dtype.kind != "S" or column[0].strip() != _REFERENCE or not is_relative:
            return column
        return np.concatenate([[b"0"], column[1:]])

    def _read(self, column: Column) -> tuple[np.ndarray, np.ndarray | None]:
        if self._spans or column.dtype.kind in "mM":
            column = as_nanoseconds(column)
            self.unit = "ns"
            self.calendar = None
        if self.calendar:
            return self.calendar.read(column)
        is_text = column.dtype.kind == "S"
        if not is_text:
            require(np.isfinite(column), "is not a finite time")
            require(np.abs(column) < LARGEST_TIME, "is too large for a time")
        if self.kind is None or self.unit is None:
            first = column[:_ROWS_TO_TELL]
            values = as_floats(first, self._decimal)
            decimals = has_decimals(first, self._decimal) if is_text else column.dtype.kind == "f"
            self.kind = self.kind or tell_kind(values, is_one_of(self._column.name, names.TIMES), self._notes)
            self.unit = self.unit or tell_unit(values, self.kind, decimals, self._notes)
        if self.kind == "gaps":
            gaps = as_floats(column, self._decimal)
            require(gaps >= 0, "is a negative gap; for packets that are out of order, export their timestamps")
            return gaps, None
        return exact_numbers(column, self._decimal) if is_text else (column, None)

    def done(self, compared_with: "Times | None" = None) -> FilePackets:
        if self._times is None or self.kind is None or self.unit is None:
            raise ValueError("a trace needs two packets or more, but this has 0.")
        times = self._times.done()
        epoch = -86400.0 * int(times.min()) if self.unit == "day" else 0.0  # each program has its own first day
        if self.calendar:
            if compared_with and compared_with.calendar and self.calendar.dates:
                self.calendar.dates_before = compared_with.calendar.dates
            epoch = self.calendar.finish(times, self._day_first, self._notes)
        fraction = self._fraction.done() if len(self._fraction) else None
        name = self._column.name
        from_wireshark = name.startswith("frame.time_delta") or is_one_of(name, names.TIMES)
        is_void = self.kind == "gaps" and from_wireshark and times[0] == 0
        return FilePackets(self.kind, self.unit, times, fraction, epoch=epoch, first_gap_is_void=is_void)


def tell_kind(values: Float[np.ndarray, " rows"], called_time: bool, notes: list[str]) -> Kind:
    """Timestamps climb, or are all near one huge value. Gaps go up and down with no trend."""
    if values.min() > 1e8 and np.ptp(values) < 0.1 * values.min():
        return "timestamps"
    steps = np.diff(values)
    rises = np.count_nonzero(steps > 0)
    falls = np.count_nonzero(steps < 0)
    few = len(values) < _ENOUGH_TO_TELL
    ranks = np.searchsorted(np.sort(values), values)
    trend = np.corrcoef(ranks, np.arange(len(values)))[0, 1] if rises + falls else 0.0
    patternless = min(rises, falls) >= 0.2 * (rises + falls) > 0 and abs(trend) < 0.7 and values.min() >= 0
    if called_time and (few or not patternless):
        return "timestamps"
    kind: Kind
    if (falls == 0 and rises >= max(0.1 * len(steps), 1)) or (abs(trend) > 0.9 and not few):
        kind = "timestamps"
    elif patternless and not called_time:
        kind = "gaps"
    else:
        raise ValueError("cannot tell whether the times are timestamps or gaps; set kind='timestamps' or kind='gaps'.")
    if few:
        notes.append(f"so few times hardly show what they are; they were taken as {kind}. Set kind= to be sure.")
    return kind


def tell_unit(values: Float[np.ndarray, " rows"], kind: Kind, has_decimals: bool, notes: list[str]) -> str:
    """Decimals are seconds, and Unix times show their unit by their size. Other whole numbers could be anything."""
    if kind == "timestamps":
        early = np.quantile(values, 0.1, method="higher")  # not the least: a few packets may be stamped 1970
        for unit in ("s", "ms", "us", "ns"):
            if _UNIX_SECONDS[0] < early * float(TIME_UNITS[unit][0]) < _UNIX_SECONDS[1] and values.max() < 2 * early:
                if not (unit == "s" and has_decimals):
                    notes.append(f"the times were taken as Unix time in {unit}, by their size. Set unit= to be sure.")
                return unit
        for what, (first, last) in _DAY_NUMBERS.items():
            if has_decimals and first <= early and values.max() <= last:
                notes.append(
                    f"the times were taken as seconds, but could be {what}, which count days: every gap would then be "
                    "86,400 times too short. Set unit='day' if they are, or unit='s' if not."
                )
    if has_decimals and np.abs(values).max() < 1e10:
        return "s"
    raise ValueError(f"cannot tell the unit of the times; {ASK_FOR_UNIT}.")
