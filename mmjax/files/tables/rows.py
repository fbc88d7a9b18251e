"""What a row stands for: a packet, an interval's count, a request's start or end, or one of its several metrics.

The times of counts lie on a grid. So do those of evenly spaced packets, and the other columns tell the two apart.
"""

import re
from collections import Counter
from itertools import chain

import numpy as np
from jaxtyping import Float

from ..packets.record import DAY, LARGEST_FRAME, TIME_UNITS
from ..source import quoted
from . import names
from .names import is_one_of, name_and_unit, unit_called
from .table import Sample, examples

REMEDY = "Use mmjax size --counters or mmjax fit --counters, or fitting.fit_counts(counts, interval, phases)"
_SIZE_WORDS = (*names.SIZES, *names.OTHER_SIZES, "(.+ )?(len|length|size|bytes|octets|payload)( .+)?")
_OTHER_MEANINGS = (*names.DURATIONS, *chain(*names.LABELS.values()), "(.+ )?(status|code|id)")
_IO_GRAPH = ("interval start",)  # as Wireshark calls its times
_SMALLEST_PACKET = 20  # bytes: an IP header
_FEWEST_ROWS = 4
_FEWEST_ROWS_UNNAMED = 8
_JITTER = 0.05  # of a step, as when a monitor polls

_SAYS_ENDED = re.compile(r"\b(handled|served|completed?|finished)\b", re.IGNORECASE)
_LEAST_SURPRISE = 12  # the log of the odds against a pattern's being chance


def refuse_counts(samples: list[Sample], time: Sample | None, size: Sample | None, notes: list[str]) -> None:
    """Refuse a table of counts, and warn of one that may be. `time` and `size` are those columns, if they are known."""
    known_clock = time or next((column for column in samples if column.kind == "moment"), None)
    if not known_clock and unit_called(samples[0].name) in TIME_UNITS:  # as in "minute,orders"
        known_clock = samples[0]
    clock = known_clock or samples[0]
    others = [one for one in samples if one is not clock and one.kind == "number" and not one.counts_rows()]
    numbers_rows = is_one_of(clock.name, names.ROW_NUMBERS) or (not clock.name and clock.counts_rows())
    if not others or (not known_clock and (numbers_rows or any(column.climbs() for column in others))):
        return
    step, share = _grid(clock.values)
    sizes = [column for column in others if column is size or is_one_of(column.name, _SIZE_WORDS)]
    if share >= 0.5:  # intervals with a count of 0 may have no rows
        for column in others:
            if is_one_of(clock.name, _IO_GRAPH) or _is_called_a_count(column, beside_sizes=bool(sizes)):
                raise _refusal(column)
    # A log with a coarse clock has its times on a grid too, but not one row at nearly every point of it.
    one_row_each = share >= 0.9 and len(set(clock.cells)) == len(clock.cells) >= _FEWEST_ROWS_UNNAMED
    if one_row_each and (known_clock or not clock.name):
        _judge_by_values(sizes or others, bool(sizes), step > 1 - _JITTER, notes)


def _judge_by_values(columns: list[Sample], called_sizes: bool, slow: bool, notes: list[str]) -> None:
    """`slow` says that the rows are a second or more apart, as a monitor's are and a link's packets seldom."""
    for column in columns:
        if is_one_of(column.name, _OTHER_MEANINGS) or column.climbs() or not np.ptp(column.values) > 0:
            continue
        unlike_packets = column.values.min() < _SMALLEST_PACKET or column.values.max() > LARGEST_FRAME
        if not called_sizes and column.values.min() >= 0 and (unlike_packets or (slow and column.name)):
            raise _refusal(column)
        if unlike_packets or (slow and not called_sizes):
            notes.append(
                f"the rows are evenly spaced, and each was read as one packet. If column {column} has totals for each "
                f"interval, that is wrong. {REMEDY}. If not, set kind='timestamps'."
            )
            return


def _is_called_a_count(column: Sample, beside_sizes: bool) -> bool:
    """Beside sizes only a plain name will do: a packet may have a "hop count" or a "total length"."""
    if not is_one_of(column.name, names.COUNTS if beside_sizes else names.COUNTS + names.LIKELY_COUNTS):
        return False
    # A count that is always 1 is a packet a row, and one that climbs by a fixed step numbers the rows.
    steps = set(np.diff(column.values))
    return len(steps) > 1 or (steps == {0} and column.values[0] > 1)


def _grid(times: Float[np.ndarray, " rows"]) -> tuple[float, float]:
    """The step of the grid that the times lie on, and the share of their steps that are single; or zeros."""
    points, rows = np.unique(times, return_counts=True)
    # Several series may share the table, with a row each at every point.
    if len(points) < _FEWEST_ROWS or len(set(rows[1:-1])) > 1:
        return 0.0, 0.0
    steps = np.diff(points)
    step = float(np.quantile(steps, 0.25, method="lower"))
    multiples = np.rint(steps / step)
    on_grid = (multiples > 0) & (np.abs(steps / step - multiples) < _JITTER)
    return (step, float((on_grid & (multiples == 1)).mean())) if on_grid.mean() >= 0.9 else (0.0, 0.0)


def _refusal(column: Sample) -> ValueError:
    return ValueError(
        f"the rows are evenly spaced, and column {column} looks like a count for each interval, so a row is not a "
        f"packet. {REMEDY}. If each row is one packet, set kind='timestamps'."
    )


def _pairs(columns: list[Sample]) -> list[tuple[Sample, Sample]]:
    """The columns whose names differ only as a start's and an end's do, such as call_start and call_end."""

    def called(words: str) -> dict[str, Sample]:
        pattern = re.compile(rf"\b(?:{words})(?=\b|time|date)")
        bare = {one: name_and_unit(one.name)[0] for one in columns if one.kind in ("moment", "number")}
        return {pattern.sub("*", name): one for one, name in bare.items() if pattern.search(name)}

    ends = called(names.END_WORDS)
    pairs = [(start, ends[rest]) for rest, start in called(names.START_WORDS).items() if rest in ends]
    return [(start, end) for start, end in pairs if start.kind == end.kind and is_one_of(end.name, names.ENDS)]


def first_start(columns: list[Sample]) -> Sample | None:
    """The start of the only pair, if that holds dates or climbs as times do."""
    starts = [start for start, _ in _pairs(columns) if start.kind == "moment" or start.climbs()]
    return starts[0] if len(starts) == 1 else None


def start_and_end(time: Sample, others: list[Sample]) -> tuple[Sample, Sample] | None:
    """The two columns whose difference is the duration. Other numbers than times have starts and ends too."""
    pairs = [pair for pair in _pairs([time, *others]) if pair[0].kind == time.kind]
    if time.kind != "moment" and not is_one_of(time.name, names.ARRIVALS):
        pairs = [pair for pair in pairs if time in pair]
    elif not pairs:
        pairs = [(time, end) for end in others if end.kind == time.kind and is_one_of(end.name, names.ENDS)]
    pairs = [pair for pair in pairs if time in pair] or pairs
    return pairs[0] if len(pairs) == 1 else None


def suggests_ends(time: Sample, duration: Sample | None, others: list[Sample]) -> bool:
    """Whether the times are called ends, the rows say that a request is over, or another column has the starts."""
    messages = [cell for one in others if is_one_of(one.name, names.MESSAGES) for cell in one.cells]
    says_so = sum(bool(_SAYS_ENDED.search(cell)) for cell in messages) > len(messages) / 2
    if says_so or is_one_of(time.name, names.ENDS + names.NGINX_TIMES):
        return True
    if duration is None or time.kind != "moment" or is_one_of(time.name, names.STARTS + names.ARRIVALS):
        return False
    for other in others:
        if other.kind == "moment" and len(other.cells) == len(time.cells) == len(duration.cells) > 8:
            lead = (time.values - other.values) % DAY  # a sample's values do not count the days
            if np.ptp(lead) > 0 < np.ptp(duration.values) and np.corrcoef(lead, duration.values)[0, 1] > 0.9:
                return True
    return False


def repetition_notes(time: Sample, others: list[Sample]) -> list[str]:
    """Warn of a row for each metric or sub-sample, which shows in a name that nearly always repeats an earlier time."""
    first_rows = {cell: row for row, cell in reversed(list(enumerate(time.all_cells)))}.values()
    new = len(first_rows) / len(time.all_cells)
    for column in others:
        if column.kind != "text" or not column.cells:
            continue
        rows = Counter(column.all_cells)
        firsts = Counter(column.all_cells[row] for row in first_rows)
        repeating = [count for name, count in rows.items() if firsts[name] < 0.1 * new * count]
        is_pattern = new < 1 and -np.log1p(-new) * max(repeating, default=0) > _LEAST_SURPRISE
        if is_pattern or (len(rows) > 1 and is_one_of(column.name, names.METRICS)):
            key = column.name or column.index
            return [
                f"a request seems to have several rows, told apart by column {column}, and each row counts as an "
                f"arrival. Keep one for each request, as with where={{{key!r}: {quoted(column.cells[0])}}}. "
                f"The column has {examples(column.cells)}."
            ]
    return []
