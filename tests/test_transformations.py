"""Every measure under every JAX transformation. A measure joins with an entry in transformation_cases/.

A case is a function of a short vector, and a point. Negating the point's first entry must make the input invalid.
"""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from mmjax.numerics.compiling import cpu_options

STEP = 1e-4


def quick_jit(function):
    """These programs run once, so all their time is compiling."""
    return jax.jit(function, compiler_options={**cpu_options(), "xla_backend_optimization_level": 0})


def cases():
    for path in sorted(Path(__file__).with_name("transformation_cases").glob("*.py")):
        found = runpy.run_path(str(path))
        for table, marks in ("CASES", ()), ("SLOW_CASES", pytest.mark.slow):
            yield from (pytest.param(*case, id=name, marks=marks) for name, case in found.get(table, {}).items())


@pytest.mark.parametrize(("function", "point"), list(cases()))
def test_measure_under_transformations(function, point):
    x, size = jnp.array(point), len(point)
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
    assert_allclose(quick_jit(jax.vmap(function))(batch), values, rtol=1e-8)
    check_slopes(gradients[0], values.reshape(len(batch), -1).sum(1))

    # Forward mode over the gradient and its values gives the Hessian and the Jacobian in one compilation.
    hessian, jacobian = quick_jit(jax.jacfwd(gradient))(x)
    check_slopes(jacobian, values)
    check_slopes(hessian, gradients)

    for program in jax.jit(function), gradient:
        assert jax.export.export(program, platforms=["cuda"])(x).platforms == ("cuda",)
