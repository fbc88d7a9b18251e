"""What this installation computes with."""

import platform

import jax
import jaxlib
import numpy as np

from . import __version__
from .solvers.reduction.cpu import kernel


def show_config() -> None:
    """Print the versions, the devices, the precision, and which kernel a CPU uses or why it uses none.

    >>> mj.show_config()
    Versions:   mmjax ...
    Devices:    ...
    Precision:  float64
    CPU kernel: ...
    """
    reason = kernel.why_not()
    kinds = [device.device_kind for device in jax.devices()]
    devices = ", ".join(f"{kinds.count(kind)} × {kind}" for kind in dict.fromkeys(kinds))
    packages = f"mmjax {__version__}, jax {jax.__version__}, jaxlib {jaxlib.__version__}, numpy {np.__version__}"
    path = f"none; the scan in JAX runs, because {reason}" if reason else f"C++, with {kernel.vectors()} vectors"
    print(f"Versions:   {packages}, Python {platform.python_version()} on {platform.system()} {platform.machine()}")
    print(f"Devices:    {devices}")
    print(f"Precision:  {jax.dtypes.canonicalize_dtype(float).name}")
    print(f"CPU kernel: {path}")
