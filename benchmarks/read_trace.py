"""Time and peak memory of `read_trace` on files that it writes itself: python benchmarks/read_trace.py [PACKETS]"""

import argparse
import json
import struct
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

# VmHWM starts afresh in a new program; getrusage would report the parent's peak.
READER = """
import json, re, sys, time, warnings
import mmjax
warnings.simplefilter("ignore")
read_trace, began = mmjax.read_trace, time.process_time()
packets = read_trace(sys.argv[1]).packets
peak = re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]
print(json.dumps([packets, time.process_time() - began, int(peak) * 1024]))
"""


def pieces(packets: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Unix times in microseconds, one in a thousand out of order so that the trace must be sorted, and sizes."""
    random, now = np.random.default_rng(0), 1_700_000_000 * 10**6
    for done in range(0, packets, 100_000):
        times = now + np.cumsum(random.integers(1, 200, min(100_000, packets - done)))
        now = times[-1]
        times[1::1000] -= 300
        yield times, random.integers(60, 1515, len(times))


def pcap(packets: int) -> Iterator[bytes]:
    yield struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 16, 1)
    for times, sizes in pieces(packets):
        yield words(*np.divmod(times, 10**6), 16, sizes, 0, 0, 0, 0)


def pcapng(packets: int) -> Iterator[bytes]:
    yield struct.pack("<3IHHqI", 0x0A0D0D0A, 28, 0x1A2B3C4D, 1, 0, -1, 28) + struct.pack("<IIHHII", 1, 20, 1, 0, 16, 20)
    for times, sizes in pieces(packets):
        yield words(6, 48, 0, *np.divmod(times, 2**32), 16, sizes, 0, 0, 0, 0, 48)


def csv(packets: int) -> Iterator[bytes]:
    yield b"time,length\n"
    for times, sizes in pieces(packets):
        rows = zip(times.tolist(), sizes.tolist(), strict=True)
        yield "".join(f"{t // 10**6}.{t % 10**6:06},{size}\n" for t, size in rows).encode()


def words(*columns: np.ndarray | int) -> bytes:
    return np.stack(np.broadcast_arrays(*columns), axis=1).astype("<u4").tobytes()


def measure(content: Iterator[bytes], packets: int) -> tuple[float, int]:
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "trace")
        with path.open("wb") as file:
            file.writelines(content)
        read, seconds, peak = json.loads(subprocess.check_output([sys.executable, "-c", READER, path]))
    assert read == packets
    return seconds, peak


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("packets", nargs="?", type=int, default=10_000_000)
    packets = parser.parse_args().packets
    print(f"| Format | CPU time, {packets:,} packets | Over a tenth as many | Peak memory |\n|---|---|---|---|")
    for write in (pcap, pcapng, csv):
        (short, _), (long, peak) = (measure(write(count), count) for count in (packets // 10, packets))
        print(f"| {write.__name__} | {long:.1f} s | {long / short:.1f}× | {peak / 1e9:.2f} GB |", flush=True)


if __name__ == "__main__":
    main()
