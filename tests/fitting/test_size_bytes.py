"""`size_bytes`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle

import fitting
import mmjax as mj

slow = pytest.mark.slow
MIX = mj.Discrete([40, 576, 1500], [7 / 12, 4 / 12, 1 / 12])
TRAFFIC = mj.Poisson(3000.0)


@pytest.mark.parametrize(
    ("target", "cell"), [(1e-6, None), pytest.param(1e-200, None, marks=slow), pytest.param(1e-4, 208, marks=slow)]
)
def test_the_buffer_meets_the_target_and_one_step_less_does_not(target, cell):
    found = fitting.size_bytes(TRAFFIC, MIX, 10e6, loss_ratio=target, cell=cell)
    step = cell or 1
    assert isinstance(found.buffer, int) and found.buffer % step == 0
    at, below = (mj.loss_ratio(mj.ByteQueue(TRAFFIC, MIX, 10e6, found.buffer - less, cell=cell)) for less in (0, step))
    assert at <= target < below
    assert found.buffer - step < found.relaxed <= found.buffer


@slow
@pytest.mark.filterwarnings("ignore:.*may be off")
@pytest.mark.parametrize("target", [1e-2, 5e-3])
def test_the_buffer_for_rare_jumbo_frames_meets_the_target_in_a_replay(target):
    sizes, shares = [64.0, 128.0, 9000.0], [0.9, 0.099, 0.001]
    rate = 0.95e9 / 8 / np.dot(sizes, shares)
    found = fitting.size_bytes(mj.Poisson(rate), mj.Discrete(sizes, shares), 1e9, loss_ratio=target)
    random = np.random.default_rng(0)
    gaps, sent = random.exponential(1 / rate, 10**7), random.choice(sizes, 10**7, p=shares)
    assert_allclose(mj.replay(gaps, 8e-9 * sent, sizes=sent, buffer_bytes=found.buffer).loss_ratio, target, rtol=0.1)


@slow
def test_one_size_needs_whole_packets():
    oracle = Oracle(TRAFFIC, mj.Deterministic(2e-4), 9)
    places = next(places for places in range(1, 9) if oracle.steady(places)[1] <= 1e-3)
    assert fitting.size_bytes(TRAFFIC, mj.Deterministic(250), 10e6, loss_ratio=1e-3).buffer == 250 * places
    assert fitting.size_bytes(TRAFFIC, mj.Deterministic(250), 10e6, loss_ratio=1e-3, cell=64).buffer == 256 * places


def test_an_easy_target_needs_the_largest_packet():
    assert fitting.size_bytes(TRAFFIC, MIX, 10e6, loss_ratio=0.9).buffer == 1500


@slow
@pytest.mark.timeout(1800)
def test_a_target_below_the_overload_is_refused_or_nan_and_the_size_has_a_slope():
    with pytest.raises(ValueError, match=r"No buffer up to .* meets loss_ratio=1e-06 at load 1.6"):
        fitting.size_bytes(TRAFFIC, MIX, 5e6, loss_ratio=1e-6)

    def relaxed(link):
        return fitting.size_bytes(TRAFFIC, MIX, link, loss_ratio=1e-6).relaxed

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(relaxed)))(jnp.array([5e6, 10e6]))
    assert_allclose(values, [np.nan, relaxed(10e6)], rtol=1e-7)
    assert_allclose(slopes[1], (relaxed(10e6 + 10) - relaxed(10e6 - 10)) / 20, rtol=1e-3)


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match="loss_ratio"):
        fitting.size_bytes(TRAFFIC, MIX, 10e6, loss_ratio=0.0)
    with pytest.raises(TypeError, match="sizes must be Discrete"):
        fitting.size_bytes(TRAFFIC, [40, 1500], 10e6, loss_ratio=1e-3)
