"""Split a capacity budget over five hops so that the end-to-end delay is least, by the delay's gradient."""

import argparse
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import minimize

import mmjax as mj

BUDGET = 6.0
FLOWS = np.array([0.45, 0.45, 0.75, 0.75, 0.75])  # the packet rate at each hop: a second source joins at the third


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build"), help="the directory for the picture")
    parser.add_argument("--quick", action="store_true", help="stop the search early")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)

    source = mj.one_burst(FLOWS[0], burstiness=0.5, off_mean=5.0)
    joining = mj.one_burst(FLOWS[2] - FLOWS[1], burstiness=0.9, off_mean=30.0)

    def delay(rates):
        return mj.tandem(source, rates, cross_traffic={2: joining}).end_to_end_delay()

    def split(weights):
        """Every hop gets its traffic and a share of the rest, so every trial is stable and spends the budget."""
        return FLOWS + (BUDGET - FLOWS.sum()) * jax.nn.softmax(weights)

    steps = {"maxiter": 3 if options.quick else 100}
    search = minimize(jax.value_and_grad(lambda weights: delay(split(weights))), np.zeros(5), jac=True, options=steps)
    splits = {
        "equal rates": np.full(5, BUDGET / 5),
        "equal loads": FLOWS * BUDGET / FLOWS.sum(),
        "best": split(search.x),
    }

    figure, axes = plt.subplots(layout="constrained")
    for place, (name, rates) in enumerate(splits.items()):
        value, gradient = jax.value_and_grad(delay)(rates)
        print(f"{name:12} delay {value:6.2f}  rates {np.round(rates, 2)}  gradient {np.round(gradient, 1)}")
        axes.bar(np.arange(5) + 0.27 * (place - 1), rates, 0.27, label=f"{name}: delay {value:.1f}")
    print("At the best split a little more capacity is worth the same at every hop.")
    axes.set(xlabel="hop", ylabel="service rate", ylim=(0, 2))
    axes.legend(loc="upper left")
    options.out.mkdir(parents=True, exist_ok=True)
    figure.savefig(options.out / "capacity_budget.png")


if __name__ == "__main__":
    main()
