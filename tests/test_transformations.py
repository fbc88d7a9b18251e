"""Every measure under every JAX transformation. A measure joins with an entry in transformation_cases/.

A case is a function of a short vector, and a point. Negating the point's first entry must make the input invalid.
Those in a table `CASES` are tried to first order in every run. Their second order, and all of `SLOW_CASES`, are slow.
"""

import re
import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import mmjax as mj
from mmjax.numerics.compiling import cpu_options

STEP = 1e-4
ALWAYS_TO_SECOND_ORDER = {"mean time to overflow", "fluid level"}
# NVIDIA's libraries, JAX's own CUDA kernels, and marks that the compiler itself resolves.
ON_THE_GPU = re.compile(r"cu(solver|blas|sparse)?_(?!hybrid)|(mhlo|chlo|stablehlo|xla\.sdy)\.|Sharding$")


def quick_jit(function):
    """These programs run once, so all their time is compiling."""
    return jax.jit(function, compiler_options={**cpu_options(), "xla_backend_optimization_level": 0})


def calls_off_the_gpu(program, x):
    """The routines that the program, exported for CUDA, calls and that do not run there."""
    text = jax.export.export(program, platforms=["cuda"])(x).mlir_module()
    return {name for name in re.findall(r'custom_call @"?([\w.$]+)', text) if not ON_THE_GPU.match(name)}


def cases():
    for path in sorted(Path(__file__).with_name("transformation_cases").glob("*.py")):
        found = runpy.run_path(str(path))
        for name, case in found.get("CASES", {}).items():
            if name in ALWAYS_TO_SECOND_ORDER:
                yield pytest.param(*case, 2, id=name)
            else:
                yield pytest.param(*case, 1, id=f"{name}, first order")
                yield pytest.param(*case, 2, id=name, marks=pytest.mark.slow)
        for name, case in found.get("SLOW_CASES", {}).items():
            yield pytest.param(*case, 2, id=name, marks=pytest.mark.slow)


@pytest.mark.parametrize(("function", "point", "order"), list(cases()))
@pytest.mark.timeout(1800)  # the Hessians of a buffer in bytes compile for some minutes
def test_measure_under_transformations(function, point, order):
    x = jnp.array(point)
    size = len(point)
    batch = jnp.vstack([x, x.at[0].multiply(-1), x * (1 + STEP * np.eye(size)), x * (1 - STEP * np.eye(size))])

    def check_slopes(slopes, values):
        differences = (values[2 : 2 + size] - values[2 + size :]) / (2 * STEP)
        assert_allclose(slopes * x, np.moveaxis(differences, 0, -1), rtol=1e-4, atol=1e-6 * np.abs(differences).max())

    def total(x):
        values = function(x)
        return values.sum(), values

    gradient = jax.jit(jax.grad(total, has_aux=True))
    gradients, values = (np.asarray(y) for y in quick_jit(jax.vmap(gradient))(batch))
    assert np.isnan(values[1]).all() and np.isnan(gradients[1, 0])
    assert np.isfinite(np.delete(values, 1, 0)).all() and np.isfinite(np.delete(gradients, 1, 0)).all()
    assert_allclose(function(x), values[0], rtol=1e-8)
    check_slopes(gradients[0], values.reshape(len(batch), -1).sum(1))
    assert not calls_off_the_gpu(gradient, x)
    if order == 1:
        return

    # With no derivative around it, a function does not go through its custom rules, and is another program.
    assert_allclose(quick_jit(jax.vmap(function))(batch), values, rtol=1e-8)
    assert not calls_off_the_gpu(jax.jit(function), x)

    # Forward mode over the gradient and its values gives the Hessian and the Jacobian in one compilation.
    hessian, jacobian = quick_jit(jax.jacfwd(gradient))(x)
    check_slopes(jacobian, values)
    check_slopes(hessian, gradients)


def test_admission_under_transformations():
    """Its answers are whole numbers, so it has no slopes to check."""

    def admitted(capacity):
        voice = mj.MMRP([[-0.4, 0.4], [1.0, -1.0]], [0.0, 1.0])
        most = mj.max_sources(voice, capacity, 10.0, 1e-6)
        return most, mj.admissible(voice, capacity, 10.0, 1e-6, counts=18)

    # The bandwidth of an ON/OFF source is a root of a quadratic (Elwalid and Mitra 1993).
    theta = -np.log(1e-6) / 10
    bandwidth = (theta - 1.4 + np.sqrt((theta - 1.4) ** 2 + 1.6 * theta)) / (2 * theta)
    capacities = jnp.array([10.0, 5.0, -1.0])
    most, fits = quick_jit(jax.vmap(admitted))(capacities)
    assert_allclose(most, [10 // bandwidth, 5 // bandwidth, np.nan])
    assert fits.tolist() == [True, False, False]
    assert not calls_off_the_gpu(jax.jit(admitted), capacities[0])


def test_a_routine_of_the_host_is_noticed():
    x = jnp.eye(3)
    lapack = jax.ffi.ffi_call("lapack_dpotrf_ffi", jax.ShapeDtypeStruct(x.shape, x.dtype))
    assert calls_off_the_gpu(jax.jit(lapack), x) == {"lapack_dpotrf_ffi"}
    assert not calls_off_the_gpu(jax.jit(jnp.linalg.inv), x)
