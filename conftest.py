"""Settings shared by the tests and the docstring examples."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fitting
import mmjax

jax.config.update("jax_enable_x64", True)


@pytest.fixture(autouse=True)
def _names_for_docstrings(doctest_namespace):
    doctest_namespace.update(mj=mmjax, jax=jax, jnp=jnp, np=np, fitting=fitting)
