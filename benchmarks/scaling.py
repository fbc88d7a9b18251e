"""How time and memory grow with the buffer and with the number of points, and what a first call costs."""

from harness import IP_TRAFFIC, at_most, duration, loss, mean_time, probe, race, table

import mmjax as mj

HEADER = ["What", "Measured", "Figure", "Target"]
TENFOLD = 12
"""Ten times the work may take this many times the time: linear, with room for the clock's noise."""


def buffers() -> str:
    """Growth with the buffer: the IP model at load 0.9"""
    d = 0.9 / float(IP_TRAFFIC.rate())

    def queue(buffer: int) -> mj.Queue:
        return mj.Queue(IP_TRAFFIC, mj.Deterministic(d), buffer)

    def ratio(what: str, larger, smaller, target: float) -> list[str]:
        (slow, quick), _ = race(larger, smaller)
        return [what, f"{duration(slow)} over {duration(quick)}", *at_most(slow / quick, target)]

    rows = [
        ratio(
            "Mean time to overflow, buffer 100,000 over 10,000",
            lambda: mj.time_to_overflow(queue(100_000)).log_mean(),
            lambda: mj.time_to_overflow(queue(10_000)).log_mean(),
            TENFOLD,
        ),
        ratio(
            "Queue-length distribution, buffer 20,000 over 2,000",
            lambda: mj.queue_length(queue(20_000)).pmf(),
            lambda: mj.queue_length(queue(2_000)).pmf(),
            TENFOLD,
        ),
        ratio(
            "Loss ratio, buffers 1 to 1,000 over 1,000 alone", lambda: loss(d, range(1, 1001)), lambda: loss(d, 1000), 2
        ),
        ratio(
            "Mean time to overflow, buffers 1 to 1,000 over 1,000 alone",
            lambda: mean_time(d, range(1, 1001)),
            lambda: mean_time(d, 1000),
            2,
        ),
    ]
    large = probe("large_buffer", 1_000_000)
    measured = f"{duration(large['seconds'])} with compiling"
    rows.append(["Peak memory of the process, one buffer of 1,000,000", measured, *at_most(large["peak"], 1, " GB")])
    return table(HEADER, rows)


def points() -> str:
    """Growth with the points: loss ratio of the IP model at buffer 40, over service times and traffic rates"""
    found = probe("many_points", 1_000_000)
    whole, tenth = found["seconds"], found["seconds_for_a_tenth"]
    rows = [
        [
            "1,000,000 points over 100,000",
            f"{duration(whole)} over {duration(tenth)}",
            *at_most(whole / tenth, TENFOLD),
        ],
        ["Peak memory of the process beyond the result", "1,000,000 points", *at_most(found["peak"], 2, " GB")],
    ]
    return table(HEADER, rows)


def compiling() -> str:
    """First calls in a fresh process with no compilation cache, tracing and compiling included"""
    swept, alone = probe("first_sweep"), probe("first_calls")
    job = "4,096 models, buffers 2 to 200"
    rows = [
        ["First `sweep`", job, *at_most(swept["seconds"], 5, " s")],
        ["Programs compiled by a second `sweep`", "another model, new service times", *at_most(swept["again"], 0, "")],
        *([f"First {name}", "one model, buffer 120", *at_most(seconds, 5, " s")] for name, seconds in alone.items()),
    ]
    return table(HEADER, rows)
