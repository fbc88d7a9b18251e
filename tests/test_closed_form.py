import jax
import numpy as np
import pytest
from catalog import at_load, batches, ip_traffic
from numpy.testing import assert_allclose

import mmjax as mj


def test_agrees_with_the_scan_for_small_buffers():
    queue, points = mj.Queue(batches(), mj.Deterministic(0.7), (2, 7)), np.array([0.3 + 2j, 1e-9, 4j, 0])
    expected = mj.time_to_overflow(queue, start=1, phase=1).sf_laplace(points)
    assert_allclose(mj.closed_form.sf_laplace(queue, points, start=1, phase=1), expected, rtol=1e-8)


def test_refuses_once_its_digits_are_gone():
    def queue(load):
        return mj.Queue(ip_traffic(), at_load(ip_traffic(), mj.Deterministic(1.0), load), (1, 24, 120))

    def both(load):
        return mj.closed_form.mean_time_to_overflow(queue(load)), mj.time_to_overflow(queue(load)).mean()

    closed, scanned = jax.vmap(both)(np.linspace(0.2, 0.9, 8))
    kept = ~np.isnan(closed)
    assert kept[:, 0].all() and kept[-1, 1] and not kept[:, 2].any()
    assert_allclose(closed[kept], scanned[kept], rtol=1e-6)
    with pytest.raises(ValueError, match="lost its digits"):
        mj.closed_form.mean_time_to_overflow(queue(0.5))
