"""The error of a `ByteQueue` beside a replay that counts every byte: python benchmarks/byte_error.py [MILLIONS]

Each queue replays that many million packets, by default 2, in 16 parts whose spread gives the standard error.
"""

import functools
import sys
import warnings

import jax
import numpy as np
from harness import IP_TRAFFIC, table

import mmjax as mj

BYTES = np.array([40.0, 576.0, 1500.0])
MIXES = {"7:4:1": [7 / 12, 4 / 12, 1 / 12], "5:1:4": [0.5, 0.1, 0.4]}
TRAFFIC = {
    "Poisson": mj.Poisson(1.0),
    "Two phases": mj.MMPP([[-0.01, 0.01], [0.03, -0.03]], [0.5, 2.5]),
    "On and off": mj.MMPP([[-0.002, 0.002], [0.02, -0.02]], [0.0, 10.0]),
    "Five phases": IP_TRAFFIC,
}
# The traffic, the mix, the load, the buffer and the cell.
CASES = [
    ("Poisson", "7:4:1", 0.9, 1500, None),
    ("Poisson", "7:4:1", 0.9, 3000, None),
    ("Poisson", "7:4:1", 0.9, 6000, None),
    ("Poisson", "7:4:1", 0.95, 15_000, None),
    ("Poisson", "5:1:4", 1.5, 50_000, None),
    ("Two phases", "7:4:1", 0.5, 15_000, None),
    ("Five phases", "7:4:1", 0.85, 15_000, None),
    ("On and off", "5:1:4", 0.85, 50_000, None),
    ("Poisson", "7:4:1", 0.95, 15_000, 256),
    ("Two phases", "7:4:1", 0.85, 15_000, 64),
    ("Two phases", "7:4:1", 0.85, 15_000, 256),
]
PARTS = 16
SEEDS = range(100, 200)  # the solver's constants were not fitted to these queues


@functools.cache
def gaps_of(traffic: str, packets: int, seed: int) -> np.ndarray:
    return np.asarray(TRAFFIC[traffic].sample(jax.random.key(seed), packets))


def replayed(traffic: str, queue: mj.ByteQueue, packets: int, seed: int) -> tuple[float, float]:
    """The loss ratio and the mean wait. With cells the replay is given the memory that each packet takes."""
    gaps = gaps_of(traffic, packets, seed)
    sizes = np.random.default_rng(seed).choice(np.asarray(queue.sizes.times), packets, p=np.asarray(queue.sizes.probs))
    memory = sizes if queue.cell is None else np.ceil(sizes / queue.cell) * queue.cell
    seen = mj.replay(gaps, 8 * sizes / queue.link, sizes=memory, buffer_bytes=queue.buffer)
    return float(seen.loss_ratio), float(seen.mean_wait)


def compared(traffic: str, queue: mj.ByteQueue, packets: int) -> tuple[float, np.ndarray, np.ndarray, np.ndarray]:
    """The loss of the replay. Then for the loss and the wait: the error, the replay's own, and whether it warned."""
    parts = np.array([replayed(traffic, queue, packets // PARTS, seed) for seed in range(PARTS)])
    seen = parts.mean(0)
    found, warned = [], []
    for measure in (mj.loss_ratio, lambda queue: mj.waiting_time(queue).mean()):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                found.append(measure(queue))
            except ValueError:
                found.append(np.inf)
        warned.append(bool(caught) or found[-1] == np.inf)
    with np.errstate(all="ignore"):
        return seen[0], np.array(found) / seen - 1, parts.std(0, ddof=1) / np.sqrt(PARTS) / seen, np.array(warned)


def at_load(
    arrivals: mj.ArrivalProcess, sizes: mj.Discrete, load: float, buffer: float, cell: int | None
) -> mj.ByteQueue:
    return mj.ByteQueue(arrivals, sizes, 8 * arrivals.rate() * sizes.mean() / load, buffer, cell=cell)


def row(traffic: str, mix: str, load: float, buffer: int, cell: int | None, packets: int) -> list[str]:
    queue = at_load(TRAFFIC[traffic], mj.Discrete(BYTES, MIXES[mix]), load, buffer, cell)
    loss, errors, noise, _ = compared(traffic, queue, packets)
    cells = [f"{error:+.1%} ± {spread:.1%}" for error, spread in zip(errors, noise, strict=True)]
    return [traffic, mix, f"{load:g}", f"{buffer / 1000:g} kB", str(cell or ""), f"{loss:.2g}", *cells]


def lopsided(seed: int) -> tuple[str, mj.ByteQueue]:
    """Three sizes whose shares span four decades, in a buffer of 1.5 to 40 of the largest."""
    random = np.random.default_rng(seed)
    sizes = np.sort(np.geomspace(40, 65_535, 1000)[random.choice(1000, 3, replace=False)]).round()
    shares = 10 ** random.uniform(-4, 0, 3)
    cell = random.choice([None, None, None, 256])
    buffer = np.ceil(1.5 * (sizes[-1] + (cell or 0)) * (40 / 1.5) ** random.uniform() ** 2)
    traffic = str(random.choice(["Poisson", "Poisson", "Two phases", "On and off"]))
    mix = mj.Discrete(sizes, shares / shares.sum())
    return traffic, at_load(TRAFFIC[traffic], mix, random.uniform(0.5, 1.2), buffer, cell)


def survey(packets: int) -> list[list[str]]:
    """Only a replay that is itself within 2.5% counts."""
    found = [compared(*lopsided(seed), packets) for seed in SEEDS]
    _, errors, noise, warned = map(np.array, zip(*found, strict=True))
    rows = []
    for i, measure in enumerate(["Loss ratio", "Mean wait"]):
        size, told = np.abs(errors[noise[:, i] < 0.025, i]), warned[noise[:, i] < 0.025, i]
        counts = len(size), told.sum(), (size > 0.1).sum(), (size[~told] > 0.1).sum()
        rows.append([measure, *map(str, counts), *(f"{x:.1%}" for x in np.quantile(size, [0.5, 0.9, 1]))])
    return rows


if __name__ == "__main__":
    count = round(1e6 * float(sys.argv[1] if sys.argv[1:] else 2))
    header = ["Traffic", "Mix", "Load", "Buffer", "Cell", "Loss ratio", "Its error", "Error of the mean wait"]
    print(table(header, [row(*case, count) for case in CASES]), end="\n\n", flush=True)
    header = ["Measure", "Queues", "Warned of", "Over 10%", "Of those, unwarned", "Median error", "9 in 10", "Largest"]
    print(table(header, survey(count)))
