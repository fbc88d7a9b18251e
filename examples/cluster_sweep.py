"""One sweep that runs unchanged on a laptop, on several GPUs and under Slurm, and resumes if it is stopped.

It asks how the loss ratio of on/off traffic depends on the load, on the length of a burst and on the buffer.

    python examples/cluster_sweep.py                    # every core, or every GPU, of this machine
    srun --nodes=4 --ntasks-per-node=8 --gpus-per-node=8 python examples/cluster_sweep.py
    python examples/cluster_sweep.py --coordinator HOST:PORT --processes 2 --process-id 0    # and 1 on the other host

It needs the `store` extra.
"""

import argparse
import os
from pathlib import Path

import jax
import numpy as np

import mmjax as mj


def loss(load, burst, buffer):
    """The traffic is on for a fifth of the time and sends `burst` packets a burst. A service takes 1."""
    peak = 5 * load
    ends = peak / burst
    traffic = mj.MMPP([[-ends / 4, ends / 4], [ends, -ends]], [0.0, peak])
    return mj.loss_ratio(mj.Queue(traffic, mj.Deterministic(1.0), buffer))


def join_other_processes(options):
    """Connect to the rest of the job, if there is any. This must come before JAX first computes."""
    if options.coordinator:
        jax.distributed.initialize(
            options.coordinator,
            options.processes,
            options.process_id,
            coordinator_bind_address=options.coordinator,
            cluster_detection_method="deactivate",
        )
    elif int(os.environ.get("SLURM_STEP_NUM_TASKS", 1)) > 1:  # set by srun
        jax.distributed.initialize(cluster_detection_method="slurm")


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("build"), help="the directory for the store")
    parser.add_argument("--quick", action="store_true", help="a small grid")
    parser.add_argument("--coordinator", help="HOST:PORT of process 0, for hosts that Slurm does not manage")
    parser.add_argument("--processes", type=int, help="how many processes there are, with --coordinator")
    parser.add_argument("--process-id", type=int, help="which one this is, from 0, with --coordinator")
    options = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    join_other_processes(options)

    steps = 5 if options.quick else 500
    axes = {"load": np.linspace(0.1, 0.5, steps), "burst": np.geomspace(1, 20, steps), "buffer": [5, 10, 20]}
    if not options.quick:
        axes["buffer"] += [50, 100, 200]
    store = options.out / ("losses-quick.zarr" if options.quick else "losses.zarr")
    losses = mj.sweep(loss, axes, store=store)

    if jax.process_index() == 0:  # every process holds the whole result
        print(f"{losses.size:,} queues on {jax.device_count()} device(s) of {jax.process_count()} process(es)")
        print(f"Loss ratio at load 0.5; open the rest with xarray.open_zarr({str(store)!r})")
        print(losses.sel(load=0.5)[:: steps // 5].to_pandas().to_string(float_format="{:.2e}".format))


if __name__ == "__main__":
    main()
