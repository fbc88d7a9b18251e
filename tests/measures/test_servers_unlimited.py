"""Several servers and patience with no buffer limit, against the dense chain of a buffer that is never reached."""

import catalog
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from markov import evolve
from numpy.testing import assert_allclose
from pool_by_hand import Pool
from scipy import stats

import mmjax as mj

slow = pytest.mark.slow
UNIT = mj.Exponential(1.0)
TWO_PHASES = mj.PhaseType([0.7, 0.3], [[-6.0, 3.0], [1.5, -3.0]])


def near_and_far(options):
    """The queue, and the chain of one whose buffer is reached with a chance below 1e-20."""
    queue = mj.Queue(catalog.batches(), TWO_PHASES, servers=2, **options)
    return queue, Pool(mj.Queue(queue.arrivals, queue.service, 90, servers=2, **options))


OPTIONS = pytest.mark.parametrize("options", [{}, {"patience": mj.Exponential(0.1), "batches": "whole"}])


@slow
@OPTIONS
def test_length(options):
    queue, chain = near_and_far(options)
    masses = np.bincount(chain.length, chain.steady())
    n = np.arange(len(masses))
    length = mj.queue_length(queue)
    assert_allclose(length.pmf(n[:25]), masses[:25], rtol=1e-10)
    assert_allclose(length.sf(n[:25] + 0.5), np.cumsum(masses[::-1])[::-1][1:26], rtol=1e-10)
    assert_allclose(length.cdf(n[:25]), np.cumsum(masses)[:25], rtol=1e-10)
    assert_allclose(length.moment(3), masses @ n**3, rtol=1e-10)
    levels = np.array([0.0, 0.3, 0.9, 1 - 1e-6])
    np.testing.assert_array_equal(length.quantile([*levels, 1]), [*np.searchsorted(np.cumsum(masses), levels), np.inf])
    edges = [-np.inf, -1, 2.5, 1e9, np.inf]
    np.testing.assert_array_equal(length.pmf(edges), 0)
    assert_allclose(length.cdf(edges), [0, 0, masses[:3].sum(), 1, 1], rtol=1e-10)


@slow
@OPTIONS
def test_wait(options):
    queue, chain = near_and_far(options)
    atom, entry, T = chain.wait()
    wait = mj.waiting_time(queue)
    tail = [evolve(entry, T, x).sum() for x in (0.2, 5.0)]
    assert_allclose(wait.sf([0.0, 0.2, 5.0], rtol=1e-9), [1 - atom, *tail], rtol=1e-9)
    assert_allclose(wait.mean(), np.linalg.solve(-T.T, entry).sum(), rtol=1e-10)
    assert_allclose(wait.isf(tail[1]), 5.0, rtol=1e-6)
    assert_allclose(np.log(np.divide(*wait.sf([120.0, 121.0]))), wait.decay_rate(), rtol=1e-4)
    with pytest.raises(AttributeError, match="servers=, speeds= or patience="):
        _ = wait.g


def like_infinite_servers(rate, **bound):
    """A packet leaves at the rate 1 whether or not it is served, so the length has Poisson's law."""
    return mj.queue_length(mj.Queue(mj.Poisson(rate), UNIT, servers=3, patience=UNIT, **bound))


@slow
def test_the_cut_moves_up_for_a_long_line_and_for_a_far_tail():
    assert_allclose(like_infinite_servers(3000.0).mean(), 3000, rtol=1e-11)
    assert_allclose(like_infinite_servers(700.0).sf(1500), stats.poisson.sf(1500, 700), rtol=1e-10)
    assert_allclose(jax.grad(lambda rate: like_infinite_servers(rate).mean())(3000.0), 1, rtol=1e-9)


@slow
def test_under_a_trace_a_line_past_the_bound_is_nan():
    rates = jnp.array([5.0, 3000.0])
    assert_allclose(jax.vmap(lambda rate: like_infinite_servers(rate).mean())(rates), [5, np.nan], rtol=1e-11)
    assert_allclose(
        jax.vmap(lambda rate: like_infinite_servers(rate, max_buffer=4096).mean())(rates), rates, rtol=1e-11
    )
    assert_allclose(mj.sweep(lambda rate: like_infinite_servers(rate).mean(), {"rate": rates}), rates, rtol=1e-11)


@pytest.mark.parametrize("measure", [mj.queue_length, mj.waiting_time])
def test_what_has_no_steady_state_or_is_too_large_is_refused(measure):
    with pytest.raises(ValueError, match=r"The load is 1\."):
        measure(mj.Queue(mj.Poisson(4.0), UNIT, servers=4))
    with pytest.raises(ValueError, match="may be 4,096, not 5,050"):
        measure(mj.Queue(mj.BatchPoisson(0.01, [0] + [0.01] * 100), TWO_PHASES, servers=49))
