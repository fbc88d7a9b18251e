"""Settings shared by the tests and the docstring examples."""

import gc
import os
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fitting
import mmjax

os.environ["MPLBACKEND"] = "Agg"
# Compiling is most of the tests' time. `make test-all` runs them on optimized code.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
gc.set_threshold(100_000, 20, 100)  # tracing makes millions of objects, and each full collection walks them all
jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(mj=mmjax, jax=jax, jnp=jnp, np=np, fitting=fitting)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")
