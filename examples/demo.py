"""How soon does a buffer overflow under IP traffic, and how wrong is the Poisson answer?

The traffic is the five-phase MMPP that Chydzinski fitted to a million packet headers (Telecommunication Systems 32,
2006). Packets of 850 bytes take a constant time to send, and the queue starts empty. It needs the `plot` extra.
"""

import argparse
import time
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import mmjax as mj

Q = [
    [-172.53, 38.80, 30.85, 0.88, 102.00],
    [16.76, -883.26, 97.52, 398.9, 370.08],
    [281.48, 445.97, -1594.49, 410.98, 456.06],
    [23.61, 205.74, 58.49, -598.93, 311.09],
    [368.48, 277.28, 7.91, 32.45, -686.12],
]
RATES = [59620.6, 113826.1, 7892.6, 123563.2, 55428.2]  # packets a second, in each phase

# Table 2 of the paper on the time to buffer overflow, in seconds: load -> (Poisson, MMPP). Its 20 KB are 24 packets.
PRINTED = {
    0.5: (5.958e7, 1.629),
    0.6: (8.780e4, 3.543e-2),
    0.7: (3.367e2, 1.441e-2),
    0.8: (3.004, 1.128e-2),
    0.9: (7.256e-2, 9.758e-3),
}
TABLE_BUFFER = 24


def mean_time(traffic, load, buffer):
    """The mean time to overflow, with the link speed that gives this load."""
    queue = mj.Queue(traffic, mj.Deterministic(load / traffic.rate()), buffer)
    return mj.time_to_overflow(queue).mean()


def print_table(means):
    print(f"\nMean time to overflow of a buffer of {TABLE_BUFFER} packets, in seconds (the paper's Table 2)\n")
    print(f"{'load':>6}{'Poisson':>12}{'printed':>12}{'MMPP':>12}{'printed':>12}")
    for load, (poisson, mmpp) in PRINTED.items():
        ours = means.sel(load=load, buffer=TABLE_BUFFER)
        row = [ours.sel(traffic="Poisson").item(), poisson, ours.sel(traffic="MMPP").item(), mmpp]
        print(f"{load:>6}" + "".join(f"{value:>12.3e}" for value in row))
    print("\nThe last printed entry is an erratum: high precision and simulation both give 1.02e-02.")


def draw(means, path):
    """The paper's Figures 1 and 2."""
    figure, panels = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="constrained")
    titles = {"MMPP": "Bursty IP traffic (five-phase MMPP)", "Poisson": "Poisson traffic of the same rate"}
    for ax, (traffic, title) in zip(panels, titles.items(), strict=True):
        for load in PRINTED:
            curve = means.sel(traffic=traffic, load=load, buffer=slice(None, 60))
            mj.plot.against_buffer(curve.buffer, curve, ax=ax, label=f"load {load}")
        ax.set(title=title, ylim=(1e-5, 1e10))
    panels[0].set_ylabel("mean time to overflow (s)")
    panels[1].get_legend().remove()
    figure.savefig(path, dpi=100)
    plt.close(figure)


def print_gradient(traffic):
    service = mj.Deterministic(0.7 / traffic.rate())

    def log_mean(rates):
        return mj.time_to_overflow(mj.Queue(mj.MMPP(Q, rates), service, TABLE_BUFFER)).log_mean()

    gradient = np.asarray(jax.grad(log_mean)(np.array(RATES)))
    print(f"\nGradient of the mean's logarithm at load 0.7 and {TABLE_BUFFER} packets, by jax.grad\n")
    print(f"{'phase':>6}{'packets/s':>12}{'gradient':>12}   1% more traffic in it changes the mean by")
    for phase, (rate, slope) in enumerate(zip(RATES, gradient, strict=True)):
        print(f"{phase:>6}{rate:>12,.0f}{slope:>12.2e}   {rate * slope:+.3f}%")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("build"), help="the directory for the picture")
    parser.add_argument("--quick", action="store_true", help="sweep only the five loads of the table")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    bursty = mj.MMPP(Q, RATES)
    axes = {
        "traffic": {"MMPP": bursty, "Poisson": mj.Poisson(bursty.rate())},
        "load": np.linspace(0.5, 0.9, 5 if options.quick else 4001).round(4),
        "buffer": range(2, 201),
    }
    began = time.perf_counter()
    means = mj.sweep(mean_time, axes)
    shape = " x ".join(f"{size:,} {name}s" for name, size in means.sizes.items()).replace("traffics", "traffic models")
    print(f"Swept {shape} = {means.size:,} queues in {time.perf_counter() - began:.1f} s, compiling included.")

    print_table(means)
    options.out.mkdir(parents=True, exist_ok=True)
    draw(means, options.out / "overflow.png")
    print(f"\nSaved the paper's Figures 1 and 2 as {options.out / 'overflow.png'}")
    print_gradient(bursty)


if __name__ == "__main__":
    main()
