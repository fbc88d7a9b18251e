"""`fit_likelihood` on the Bellcore gaps, beside published fits and `erchmm_emfit` of line-solver.

Usage: python benchmarks/fitting_likelihood.py GAPS [--all], where GAPS holds the BC-pAug89 gaps, one a line.
"""

import argparse
import importlib.util
import resource
import time
from pathlib import Path

import jax
import numpy as np

import fitting

jax.config.update("jax_enable_x64", True)


def peer():
    """line-solver's fit, loaded from its own file, which needs only NumPy; None if it is not installed."""
    package = importlib.util.find_spec("line_solver")
    if package is None:
        return None
    spec = importlib.util.spec_from_file_location("erchmm", Path(package.origin).parent / "lib/kpctoolbox/erchmm.py")
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module.erchmm_emfit


def timed(function, *args, **options):
    began = time.perf_counter()
    return function(*args, **options), time.perf_counter() - began


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("gaps", type=Path)
    parser.add_argument("--all", action="store_true", help="only fit the whole trace, and report the peak memory")
    args = parser.parse_args()
    gaps = np.loadtxt(args.gaps)
    if args.all:
        fit, seconds = timed(fitting.fit_likelihood, gaps, 5, "map")
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**10
        print(f"{len(gaps):,} gaps: {fit.log_likelihood / len(gaps):.6f} a gap, {seconds:.0f} s, {peak:.0f} MB.")
        print(fit.message)
        return

    print("| Gaps | Model | Log-likelihood | Published | First call (s) | Compiled (s) |\n|---|---|---|---|---|---|")
    for count, family, published in (1000, "mmpp", 5055.11), (1000, "map", 5122.53), (10_000, "map", 51239.58):
        (fit, first), (_, again) = (
            timed(fitting.fit_likelihood, gaps[:count], 5, family, progress=False) for _ in "12"
        )
        print(
            f"| {count:,} | {family.upper()}(5) | {fit.log_likelihood:.2f} | {published} | {first:.1f} | {again:.1f} |"
        )
    if (erchmm_emfit := peer()) is None:
        print('For the comparison, pip install ".[bench]".')
        return
    (_, per_gap), seconds = timed(erchmm_emfit, gaps[:10_000], 5, verbose=False)
    print(f"erchmm_emfit reaches {10_000 * per_gap:.2f} in {seconds:.1f} s: {seconds / again:.1f} times as long.")


if __name__ == "__main__":
    main()
