"""The subcommands and their options. The work is done in modules that load only when it is asked for."""

import importlib.util
import os
import sys
from collections.abc import Callable
from dataclasses import dataclass, fields
from functools import partial
from pathlib import Path
from typing import Any

import click

from . import units
from .console import in_flags, run, say

_PICTURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg", ".eps")


@dataclass(frozen=True)
class Arguments:
    """What the user gave, in seconds, bytes and bit/s. `reading` has the options that are not named here."""

    files: tuple[Path, ...]
    reading: dict[str, Any]
    link: float | None = None
    load: float | None = None
    packet_size: float | None = None
    overhead: float = 0.0
    servers: int | None = None
    buffer: units.Capacity | None = None
    loss: float | None = None
    mean_time: float | None = None
    probability: float | None = None
    horizon: float | None = None
    wait: float = 0.0
    within: float = 0.0
    slot: float | None = None
    period: float | None = None
    duration: float | None = None
    no_model: bool = False
    phases: int | None = None
    seed: int | None = None
    counters: bool = False
    packets_column: str | None = None
    drops_column: str | None = None
    peaks_column: str | None = None
    totals: bool | None = None
    method: str = "overflow"
    family: str = "mmpp"
    output: Path | None = None


class _OneLineErrors(click.Group):
    """Ends a user's error with one line on stderr: status 2 for the options, and 1 for a file or a model."""

    def main(self, *args: Any, **kwargs: Any) -> Any:  # type: ignore[override]
        try:
            status = super().main(*args, **{**kwargs, "standalone_mode": False})
        except click.exceptions.NoArgsIsHelpError as error:
            error.show()
            status = error.exit_code
        except click.ClickException as error:
            status = _fail(error.format_message(), error.exit_code)
        except click.Abort:
            status = _fail("Interrupted.", 130)
        except OSError as error:
            status = _fail(f"{error.filename}: {error.strerror}." if error.filename else error, 1)
        except ValueError as error:
            status = _fail(in_flags(error), 1)
        sys.exit(status or 0)


def _fail(message: object, status: int) -> int:
    say(f"Error: {message}", stderr=True)
    return status


def _options(*options: Callable[[Any], Any]) -> Callable[[Any], Any]:
    def decorate(command: Any) -> Any:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def _cells_by_column(_context: object, _option: object, tests: tuple[str, ...]) -> dict[str, list[str]] | None:
    cells: dict[str, list[str]] = {}
    for test in tests:
        column, equals, cell = test.partition("=")
        if not (column and equals):
            raise click.BadParameter(f"{test!r} is not a column and its value, such as label=cart.")
        cells.setdefault(column, []).append(cell)
    return cells or None


_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_NEW_FILE = click.Path(dir_okay=False, writable=True, readable=False, path_type=Path)
_one_file = partial(click.argument, "files", type=_FILE, callback=lambda _context, _parameter, path: (path,))
_link = _options(
    click.option("--link", type=units.RATE, help="Speed of the link, such as 2Mbit/s."),
    click.option("--load", type=units.LOAD, help="Or the share of the link that the traffic uses, such as 0.8."),
    click.option("--packet-size", type=units.SIZE, help="One size for all packets, such as 1500B."),
    click.option("--overhead", type=units.OVERHEAD, default=0.0, help="More bytes a packet on the wire, such as 24B."),
)
_servers = click.option(
    "--servers", type=click.IntRange(1, 1_000_000), metavar="N", help="Workers that share the queue, for a log."
)
_fitting = _options(
    click.option("--phases", type=click.IntRange(1, 32), help="Fit an MMPP of this size, and do not choose one."),
    click.option("--seed", type=click.IntRange(0, 2**32 - 1), help="Other starting points for the fit."),
)
_counters = _options(
    click.option("--counters", is_flag=True, help="The file has a monitor's counters, with a row for each interval."),
    click.option("--buffer", type=units.BUFFER, help="With --counters: the buffer that the device had meanwhile."),
    click.option("--packets-column", metavar="NAME", help="With --counters: the column of packets."),
    click.option("--drops-column", metavar="NAME", help="With --counters: the column of packets dropped, or none."),
    click.option("--peaks-column", metavar="NAME", help="With --counters: that of the most packets held, or none."),
    click.option("--totals/--per-interval", default=None, help="With --counters: whether they count on and on."),
)
_output = _options(
    click.option("--json", "as_json", is_flag=True, help="Print JSON, in seconds, bytes and bit/s."),
    click.option("--plot", type=_NEW_FILE, help="Draw a picture: .png, .svg or .pdf."),
    click.option("-q", "--quiet", is_flag=True, help="Show no progress."),
)
_reading = _options(
    click.option("--src", metavar="ADDRESS", multiple=True, help="Keep what this address or network sends."),
    click.option("--dst", metavar="ADDRESS", multiple=True, help="Keep what it receives."),
    click.option("--host", metavar="ADDRESS", multiple=True, help="Keep both."),
    click.option("--port", type=click.IntRange(0, 65535), metavar="PORT", multiple=True, help="Keep this port's."),
    click.option("--interface", metavar="NAME", multiple=True, help="Keep this interface's, by name or number."),
    click.option("--direction", type=click.Choice(["in", "out"]), help="Keep this way's, if the capture records it."),
    click.option(
        "--where", metavar="NAME=VALUE", multiple=True, callback=_cells_by_column, help="Keep the rows with this cell."
    ),
    click.option("--start", type=units.INSTANT, help="Keep from this long after the first packet, such as 90s."),
    click.option("--stop", type=units.TIME, help="Keep until this long after it."),
    click.option("--kind", type=click.Choice(["timestamps", "gaps"]), help="In a table: what the times are."),
    click.option("--unit", metavar="UNIT", help="In a table: their unit (s, ms, us, ns, min, h, day, 100ns)."),
    click.option("--column", metavar="NAME", help="In a table: their column, by name or position from 0."),
    click.option("--size-column", metavar="NAME", help="In a table: the column of sizes, or none."),
    click.option("--duration-column", metavar="NAME", help="In a table: the column of durations, or none."),
    click.option("--duration-unit", metavar="UNIT", help="In a table: their unit."),
    click.option("--end-column", metavar="NAME", help="In a table: the column of the times at which requests end."),
    click.option("--stamps", type=click.Choice(["start", "end"]), help="In a table: what a request's time marks."),
    click.option("--decimal", type=click.Choice([".", ","]), help="In a table: the decimal mark."),
    click.option("--day-first/--month-first", default=None, help="In a table: how to read 01/02/2024."),
    click.option(
        "--max-packets", type=click.IntRange(2), metavar="N", help="Read a trace of over 100 million packets."
    ),
)


@click.group(cls=_OneLineErrors, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110})
@click.version_option(package_name="mmjax", prog_name="mmjax")
def main() -> None:
    """How and when a buffer overflows under bursty traffic.

    \b
    mmjax describe capture.pcap
    mmjax size capture.pcap --link 2Mbit/s --loss 1e-3
    mmjax size --counters port.csv --link 1Gbit/s --buffer 64 --loss 1e-6
    mmjax fit capture.pcap -o model.json
    mmjax analyze model.json --load 0.8 --buffer 24
    mmjax staff calls.csv --wait 60s --within 80% --slot 30min --period 1day
    """


@main.command()
@click.argument("files", metavar="TRACE_OR_MODEL", type=_FILE, nargs=-1, required=True)
@_options(_link, _servers)
@click.option("--loss", type=units.PROBABILITY, help="Target: the most packets to lose, such as 1e-3 or 0.1%.")
@click.option(
    "--mean-time",
    "--mean-time-to-overflow",
    type=units.TIME,
    help="Target: the least mean time from an empty buffer to a full one, such as 1h.",
)
@click.option(
    "--probability",
    "--overflow-probability",
    type=units.PROBABILITY,
    help="Target: the greatest chance of an overflow within --horizon.",
)
@click.option("--horizon", type=units.TIME, help="The time for --probability, such as 5min.")
@click.option("--no-model", is_flag=True, help="Tell only what the trace itself needs, and fit nothing.")
@_options(_counters, _fitting, _output, _reading)
def size(**options: Any) -> None:
    """Find the smallest buffer that meets every target given.

    What a trace itself needs comes first. A fitted model then allows for bursts that the trace happened to miss.
    With --counters the answer is the model's alone.
    """
    if (options["probability"] is None) != (options["horizon"] is None):
        raise click.UsageError("--probability and --horizon go together, as in --probability 1% --horizon 5min.")
    if all(options[target] is None for target in ("loss", "mean_time", "probability")):
        raise click.UsageError("Give a target: --loss 1e-3, --mean-time 1h, or --probability 1% --horizon 5min.")
    if options["no_model"] and (options["mean_time"] or options["probability"]):
        raise click.UsageError("--no-model goes with --loss alone: the time to an overflow needs a model.")
    _check_counters(options, options["no_model"] and "--no-model")
    _run("size", options)


@main.command()
@_one_file(metavar="TRACE")
@click.option("-o", "--output", type=_NEW_FILE, help="Save the model here, as JSON.")
@click.option(
    "--method",
    type=click.Choice(["overflow", "likelihood"]),
    default="overflow",
    show_default=True,
    help="Match the losses that the trace suffers, or its gaps.",
)
@click.option("--family", type=click.Choice(["mmpp", "map"]), default="mmpp", help="For a likelihood fit.")
@_options(_link, _counters, _fitting, _output, _reading)
def fit(**options: Any) -> None:
    """Fit a traffic model to a trace, and compare their losses; or fit one to counters.

    With --link or --load the fit aims at that load.
    """
    if options["family"] == "map" and options["method"] != "likelihood" and not options["counters"]:
        raise click.UsageError("--family map needs --method likelihood.")
    _check_counters(options, options["method"] != "overflow" and "--method")
    _run("fit", options)


@main.command()
@click.argument("files", metavar="MODEL_OR_TRACE", type=_FILE, nargs=-1, required=True)
@click.option("--buffer", type=units.BUFFER, help="Packets, the one in service included; or 64KiB, or 20ms.")
@_options(_link, _servers)
@click.option("--horizon", type=units.TIME, help="Also give the chance of an overflow within this time.")
@_options(_fitting, _output, _reading)
def analyze(**options: Any) -> None:
    """Tell the loss, the overflows and the delay of a given buffer."""
    _run("analyze", options)


@main.command()
@_one_file(metavar="TRACE")
@_options(_output, _reading)
def describe(**options: Any) -> None:
    """Show what a trace holds: its rate, sizes, directions, interfaces and burstiness."""
    _run("describe", options)


@main.command()
@_one_file(metavar="LOG")
@click.option("--wait", type=units.INSTANT, required=True, help="The longest wait that is in time, such as 60s.")
@click.option("--within", type=units.PROBABILITY, required=True, help="The share to be in time, such as 80%.")
@click.option("--slot", type=units.TIME, help="Give the servers for each slot of this length, such as 30min.")
@click.option("--period", type=units.TIME, help="Pool the slots of all such periods, such as 1day or 1week.")
@click.option("--duration", type=units.TIME, help="One duration for all requests, such as 3min.")
@click.option("--phases", type=click.IntRange(1, 8), help="Model bursts within the slots by an MMPP of this size.")
@click.option("-o", "--output", type=_NEW_FILE, help="Save the slots here, as CSV.")
@_options(_output, _reading)
def staff(**options: Any) -> None:
    """Find the servers that meet a service level, and check them by replaying the log."""
    if options["period"] and not options["slot"]:
        raise click.UsageError("--period goes with --slot, as in --slot 30min --period 1day.")
    if options["output"] and options["output"].suffix.lower() in (".xlsx", ".xls", ".ods", ".json"):
        raise click.UsageError("--output writes CSV, which a spreadsheet opens; give a name that ends in .csv.")
    _run("staff", options)


def _run(name: str, options: dict[str, Any]) -> None:
    if options.get("link") is not None and options.get("load") is not None:
        raise click.UsageError("Give --link or --load, not both: each follows from the other.")
    _check_outputs(options["files"], options.get("output"), options["plot"])
    as_json = options.pop("as_json")
    plot = options.pop("plot")
    del options["quiet"]
    named = {field.name: options.pop(field.name) for field in fields(Arguments) if field.name in options}
    given = Arguments(reading={key: value for key, value in options.items() if value not in (None, ())}, **named)
    run(lambda: importlib.import_module(f".{name}", __package__).answer(given), as_json, plot)


def _check_counters(options: dict[str, Any], for_traces: str | bool) -> None:
    if options["counters"] and for_traces:
        raise click.UsageError(f"{for_traces} needs a trace of single packets, and does not go with --counters.")
    if options["counters"] and (options["phases"] or 0) > 8:
        raise click.UsageError("Counters cannot tell more than 8 --phases apart, and seldom more than 3.")
    for name in ("buffer", "packets_column", "drops_column", "peaks_column", "totals"):
        if options[name] is not None and not options["counters"]:
            flag = "per-interval" if options[name] is False else name.replace("_", "-")
            raise click.UsageError(f"--{flag} describes a table of counters, so it goes with --counters.")


def _check_outputs(inputs: tuple[Path, ...], output: Path | None, plot: Path | None) -> None:
    """Refuse now what would fail only after the work is done."""
    taken = list(inputs)
    for flag, path in [("--output", output), ("--plot", plot)]:
        if path is None:
            continue
        if not path.exists() and not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
            raise click.UsageError(f"{flag}: {path.parent} is not a folder that can be written to.")
        if any(os.path.realpath(path) == os.path.realpath(other) for other in taken):
            raise click.UsageError(f"{flag} would overwrite {path}, which this command uses; give another name.")
        taken.append(path)
    if plot is not None and plot.suffix.lower() not in _PICTURES:
        raise click.UsageError(f"--plot must end in one of {', '.join(_PICTURES)}.")
    if plot is not None and importlib.util.find_spec("matplotlib") is None:
        raise click.UsageError("--plot needs matplotlib: pip install matplotlib")
