"""How well `fit_overflow` predicts a trace's replayed loss at loads 0.5 to 0.8 and buffers 10 to 400.

No buffer of the test is one that the fit saw. With no trace, it uses 32 on/off sources with Pareto periods.
"""

import argparse
import time
from pathlib import Path

import jax
import numpy as np

import fitting
import mmjax as mj

jax.config.update("jax_enable_x64", True)

LOADS, BUFFERS = [0.5, 0.55, 0.62, 0.68, 0.75, 0.8], [10, 20, 40, 80, 160, 320, 400]


def on_off_gaps(packets=1_000_000, sources=32):
    random, times = np.random.default_rng(0), []
    for _ in range(sources):
        periods = (1 + random.pareto(1.4, (packets // sources, 2))) * [200.0, 4.0]
        counts = random.poisson(periods[:, 1])
        ends = np.cumsum(periods.sum(axis=1))
        times.append(np.repeat(ends, counts) - np.repeat(periods[:, 1], counts) * random.random(counts.sum()))
    return np.diff(np.sort(np.concatenate(times))[: packets + 1])


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("trace", type=Path, nargs="?", help="a capture or a table; with --gaps, one gap a line")
    parser.add_argument("--gaps", action="store_true")
    parser.add_argument("--narrow", action="store_true", help="fit only over the range of the test")
    parser.add_argument("--phases", type=int, default=5)
    parser.add_argument("--key", type=int, default=0)
    args = parser.parse_args()
    if args.trace is None or args.gaps:
        gaps, sizes = on_off_gaps() if args.trace is None else np.loadtxt(args.trace), None
    else:
        trace = mj.read_trace(args.trace)
        gaps, sizes = trace.gaps, trace.sizes
    grid = {"loads": [0.5, 0.57, 0.65, 0.72, 0.8], "buffers": np.geomspace(9, 420, 12).round()} if args.narrow else {}

    began, cpu = time.perf_counter(), time.process_time()
    fit = fitting.fit_overflow(gaps, args.phases, sizes, args.key, progress=False, **grid)
    print(f"{len(gaps):,} gaps in {time.perf_counter() - began:.0f} s ({time.process_time() - cpu:.0f} s of CPU).")
    print(fit.message, "Model ÷ replay; in brackets where the replay has under 3 episodes of loss.", sep="\n")
    print("| Load |", " | ".join(map(str, BUFFERS)), "|\n" + "|---" * (len(BUFFERS) + 1) + "|")
    ratios, supported = [], []
    for load in LOADS:
        time_of_one = load * gaps.mean()
        replay = mj.replay(gaps, time_of_one * (1.0 if sizes is None else sizes / sizes.mean()), BUFFERS)
        curve = mj.log_loss_ratio(mj.Queue(fit.model, fit.service.with_mean(time_of_one), range(1, 1025)))
        ratios.append(np.exp(curve)[np.array(BUFFERS) - 1] / np.where(replay.lost > 0, replay.loss_ratio, np.nan))
        supported.append(np.asarray(replay.episodes) >= 3)
        cells = [f"{x:.2f}" if ok else f"({x:.2f})" for x, ok in zip(ratios[-1], supported[-1], strict=True)]
        print(f"| {load} |", " | ".join(cells).replace("(nan)", "no loss"), "|")
    factors = np.exp(np.abs(np.log(ratios)))
    print(
        f"Worst factor {np.nanmax(factors):.2f}, or {factors[np.array(supported)].max():.2f} outside brackets;", end=" "
    )
    print(f"median {np.nanmedian(factors):.2f}; {np.sum(factors <= 1.25)} of {np.isfinite(factors).sum()} within 1.25.")


if __name__ == "__main__":
    main()
