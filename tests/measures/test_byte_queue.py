"""A buffer in bytes, against closed forms, the same queue in packets, and replays that count every byte."""

import functools
import warnings

import catalog
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from oracle import Oracle
from scipy import optimize, special

import mmjax as mj
from mmjax.solvers.byte_buffer import long_run

slow = pytest.mark.slow
BYTES = np.array([40.0, 576.0, 1500.0])
MIX = mj.Discrete(BYTES, [7 / 12, 4 / 12, 1 / 12])
MANY_LARGE = mj.Discrete(BYTES, [0.5, 0.1, 0.4])
POISSON = mj.Poisson(1000.0)
BURSTS = mj.MMPP([[-10.0, 10.0], [30.0, -30.0]], [500.0, 2500.0])


def at_load(arrivals, sizes, load, buffer, cell=None):
    return mj.ByteQueue(arrivals, sizes, 8 * arrivals.rate() * sizes.mean() / load, buffer, cell=cell)


@functools.cache
def poisson_gaps(packets):
    return np.random.default_rng(1).exponential(1 / 1000, packets)


def replayed(queue, packets):
    """A replay's limit is on the sizes that it is given, so with cells those are the memory taken."""
    gaps = poisson_gaps(packets) if queue.arrivals is POISSON else queue.arrivals.sample(jax.random.key(0), packets)
    sizes = np.random.default_rng(0).choice(np.asarray(queue.sizes.times), packets, p=np.asarray(queue.sizes.probs))
    memory = sizes if queue.cell is None else np.ceil(sizes / queue.cell) * queue.cell
    return mj.replay(gaps, 8 * sizes / queue.link, sizes=memory, buffer_bytes=queue.buffer)


def test_the_loss_of_the_usual_mix_is_within_5_percent():
    queue = at_load(POISSON, MIX, 1.05, 15_000)
    seen = replayed(queue, 10**6)
    assert_allclose(mj.loss_ratio(queue), seen.loss_ratio, rtol=0.05)
    assert_allclose(mj.byte_loss_ratio(queue), seen.byte_loss_ratio, rtol=0.05)


def loss_and_wait(queue):
    """With no warning."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return mj.loss_ratio(queue), mj.waiting_time(queue).mean()


@pytest.mark.parametrize(
    ("sizes", "shares", "load", "buffer", "loss", "microseconds"),
    [
        ([64, 128, 9000], [0.9, 0.099, 0.001], 0.95, 15_000, 0.0334, 15.7),
        ([64, 1500, 65_535], [0.5, 0.499, 0.001], 0.9, 131_070, 0.00521, 135.7),
    ],
)
@pytest.mark.filterwarnings("ignore:.*may be off")
def test_rare_jumbo_frames(sizes, shares, load, buffer, loss, microseconds):
    """The expected values are from a long simulation of 1 Gbit/s."""
    queue = mj.ByteQueue(mj.Poisson(load * 1e9 / 8 / np.dot(sizes, shares)), mj.Discrete(sizes, shares), 1e9, buffer)
    assert_allclose([mj.loss_ratio(queue), 1e6 * mj.waiting_time(queue).mean()], [loss, microseconds], rtol=0.05)


@pytest.mark.parametrize(
    ("jumbo", "share", "load", "buffer"),
    [(9000, 0, 0.95, 3e4), (9000, 1e-6, 0.8, 9e4), (65_535, 1e-6, 0.99, 1e6), (65_535, 1e-7, 0.5, 1e5)],
)
def test_a_jumbo_frame_that_hardly_comes_leaves_the_wait_of_pollaczek_and_khinchine(jumbo, share, load, buffer):
    sizes = mj.Discrete([64, 200, jumbo], [0.5, 0.5 - share, share])
    queue = at_load(POISSON, sizes, load, buffer)
    expected = load * sizes.moment(2) / sizes.mean() / (2 * (1 - load)) * 8 / queue.link
    assert_allclose(mj.waiting_time(queue).mean(), expected, rtol=0.05)


@pytest.mark.filterwarnings("ignore:.*may be off")
def test_at_a_light_load_a_long_buffer_overflows_by_whole_jumbo_frames():
    """Eleven arrive while one is sent. With the small packets that came between them, the last does not fit."""
    share, load = 1e-6, 0.05
    sizes = mj.Discrete([64, 1500, 65_535], [0.5, 0.5 - share, share])
    in_a_service = load * share * 65_535 / sizes.mean()
    expected = np.log(share * in_a_service**11 / special.factorial(11))
    assert_allclose(mj.log_loss_ratio(at_load(POISSON, sizes, load, 12 * 65_535)), expected, rtol=0.02)


def test_a_size_with_no_share_changes_nothing():
    small, jumbo = (at_load(POISSON, mj.Discrete([64, 200, size], [0.5, 0.5, 0]), 0.95, 9000) for size in (100, 9000))
    assert_allclose(loss_and_wait(jumbo), loss_and_wait(small), rtol=1e-9)


@pytest.mark.parametrize("buffer", [1500, 2999, 3000])
def test_a_buffer_of_one_or_two_large_packets(buffer):
    queue = at_load(POISSON, MANY_LARGE, 0.9, buffer)
    seen = replayed(queue, 10**6)
    assert_allclose(loss_and_wait(queue), [seen.loss_ratio, seen.mean_wait], rtol=0.05)


def test_two_packets_of_a_minor_size_fill_the_buffer_exactly():
    queue = at_load(POISSON, mj.Discrete([40, 4096, 9000], [0, 0.71, 0.29]), 0.3, 18_000)
    assert_allclose(mj.loss_ratio(queue), replayed(queue, 10**6).loss_ratio, rtol=0.05)


@pytest.mark.parametrize(
    ("sizes", "shares", "fullest"),
    [([28_540, 36_044, 37_158], [0.4, 0.44, 0.16], 64_584), ([1856, 2159, 3812], [0.01, 0.75, 0.24], 8130)],
)
def test_one_byte_decides_whether_another_packet_fits(sizes, shares, fullest):
    for buffer in fullest - 1, fullest:
        queue = at_load(POISSON, mj.Discrete(sizes, shares), 0.5, buffer)
        seen = replayed(queue, 10**6)
        assert_allclose(loss_and_wait(queue), [seen.loss_ratio, seen.mean_wait], rtol=0.04)


@pytest.mark.filterwarnings("ignore:.*may be off")
@pytest.mark.parametrize(
    ("sizes", "shares", "load", "buffer"),
    [([64, 128, 9000], [0.999, 0, 0.001], 1.1, 40_576), ([64, 1200, 16_384], [0.3, 0.698, 0.002], 1.1, 57_000)],
)
def test_the_small_packets_lost_behind_rare_large_ones(sizes, shares, load, buffer):
    queue = at_load(POISSON, mj.Discrete(sizes, shares), load, buffer)
    assert_allclose(mj.loss_ratio(queue), replayed(queue, 10**6).loss_ratio, rtol=0.1)


@pytest.mark.parametrize(
    ("sizes", "shares", "load", "buffer"),
    [([64, 128, 1500], [0.62, 0.378, 0.002], 0.6, 2790), ([40, 256, 1500], [0.91, 0.088, 0.002], 0.95, 2250)],
)
def test_unlike_sizes_that_take_one_cell_each(sizes, shares, load, buffer):
    queue = at_load(POISSON, mj.Discrete(sizes, shares), load, buffer, 256)
    seen = replayed(queue, 10**6)
    assert_allclose(loss_and_wait(queue), [seen.loss_ratio, seen.mean_wait], rtol=0.1)


def test_an_uncertain_loss_is_warned_of_or_refused(monkeypatch):
    """It is over 15% too high."""
    queue = at_load(POISSON, mj.Discrete([40, 576, 65_535], [0.7, 0.298, 0.002]), 0.8, 98_303)
    with pytest.warns(UserWarning, match=r"loss ratio .* 98,303 bytes may be off by \d+%. Use simulate"):
        mj.loss_ratio(queue)
    monkeypatch.setattr(long_run, "_HOPELESS", long_run._TOLERANCE)
    with pytest.raises(ValueError, match="98,303 bytes cannot be told"):
        mj.loss_ratio(queue)


@slow
def test_arrivals_that_a_few_phases_cannot_stand_for_are_warned_of():
    queue = at_load(mj.Renewal(mj.Erlang(16, 16_000.0)), mj.Discrete([333, 344], [0.99, 0.01]), 0.7, 516)
    with pytest.warns(UserWarning, match="may be off"):
        mj.loss_ratio(queue)


@slow
def test_the_time_to_loss_in_a_short_buffer_is_warned_of():
    with pytest.warns(UserWarning, match="fewer than 5 of the largest packets"):
        mj.time_to_loss(at_load(POISSON, MIX, 0.9, 3000)).mean()


def superposed(sources):
    each = (mj.MMPP(np.array([[-1.0, 1.0], [4.0, -4.0]]) * 3.0**i, [100.0, 1000.0]) for i in range(sources))
    return functools.reduce(mj.superpose, each)


@slow
@pytest.mark.parametrize("arrivals", [superposed(2), superposed(4), mj.Renewal(mj.Erlang(4, 4000.0))])
def test_many_phases_against_a_replay(arrivals):
    queue = at_load(arrivals, MIX, 0.95, [4500, 15_000])
    seen = replayed(queue, 2 * 10**6)
    assert_allclose(loss_and_wait(queue), [seen.loss_ratio, seen.mean_wait], rtol=0.1)


def lopsided(seed, arrivals, cell=None):
    """Shares that span three decades, at a load and in a buffer that lose enough to be counted."""
    random = np.random.default_rng(seed)
    sizes = np.sort(np.exp(random.uniform(np.log(40), np.log(65_535), 3))).round()
    shares = 10 ** random.uniform(-3, 0, 3)
    buffer = np.ceil((sizes[-1] + (cell or 0)) * random.choice([1.5, 2, 3, 5]))
    return at_load(arrivals, mj.Discrete(sizes, shares / shares.sum()), random.uniform(0.95, 1.3), buffer, cell)


@pytest.mark.filterwarnings("ignore:.*may be off")
@pytest.mark.parametrize(
    ("arrivals", "cell", "seeds"),
    [
        (POISSON, None, range(2)),
        pytest.param(POISSON, None, range(2, 8), marks=slow),
        pytest.param(POISSON, 256, range(8, 16), marks=slow),
        pytest.param(BURSTS, None, range(16, 24), marks=slow),
        pytest.param(catalog.batches(), None, range(24, 32), marks=slow),
    ],
)
def test_random_lopsided_mixes_are_within_10_percent(arrivals, cell, seeds):
    for seed in seeds:
        queue = lopsided(seed, arrivals, cell)
        seen = replayed(queue, 10**6)
        found = mj.loss_ratio(queue), mj.waiting_time(queue).mean()
        assert_allclose(found, [seen.loss_ratio, seen.mean_wait], rtol=0.1, err_msg=f"seed {seed}")


@slow
@pytest.mark.parametrize(
    ("arrivals", "sizes", "load", "cell"),
    [
        (POISSON, MANY_LARGE, 2.0, None),
        (POISSON, MIX, 0.9, 512),
        (BURSTS, MIX, 0.8, None),
        (BURSTS, MANY_LARGE, 1.3, 208),
        (mj.MMPP([[-2.0, 2.0], [20.0, -20.0]], [0.0, 1e4]), MIX, 0.9, 64),
        (catalog.batches(), MANY_LARGE, 0.9, None),
    ],
)
def test_loss_and_wait_against_a_replay(arrivals, sizes, load, cell):
    queue = at_load(arrivals, sizes, load, [15_000, 19_000], cell)
    seen = replayed(queue, 2 * 10**6)
    assert_allclose(mj.loss_ratio(queue), seen.loss_ratio, rtol=0.05)
    assert_allclose(mj.waiting_time(queue).mean(), seen.mean_wait, rtol=0.05)
    if cell is None:
        assert_allclose(mj.byte_loss_ratio(queue), seen.byte_loss_ratio, rtol=0.05)


@slow
def test_the_gradient_is_that_of_the_values():
    def log_loss(x):
        return mj.log_loss_ratio(at_load(POISSON, MIX, x[0], 1e4 * x[1]))

    x = np.array([0.9, 5.01])
    differences = [(log_loss(x + step) - log_loss(x - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    assert_allclose(jax.grad(log_loss)(x), differences, rtol=1e-5)


@slow
def test_the_time_to_loss_against_simulation():
    queue = at_load(POISSON, MIX, 1.3, 15_000)
    seen = mj.simulate(queue, 0, runs=5000).time_to_loss()
    time = mj.time_to_loss(queue)
    assert_allclose(time.mean(), seen.mean().value, rtol=0.05)
    assert_allclose(time.cdf([0.15, 0.25]), seen.cdf([0.15, 0.25]).value, rtol=0.05)


@slow
def test_a_large_buffer_has_the_decay_and_the_wait_of_an_unlimited_one():
    """The tail falls at the θ with λ (E[e^{θ size}] − 1) = θ, and the mean wait is Pollaczek and Khinchine's."""
    queue = at_load(POISSON, MIX, 0.8, [1e5, 1e7])
    probs = np.asarray(MIX.probs)
    rate = 0.8 / (probs @ BYTES)
    theta = optimize.brentq(lambda x: rate * probs @ np.expm1(x * BYTES) - x, 1e-6, 1e-2, xtol=1e-15)
    assert_allclose(np.diff(mj.log_loss_ratio(queue)) / np.diff(queue.buffer), -theta, rtol=2e-3)
    assert_allclose(mj.waiting_time(queue).mean(), rate * probs @ BYTES**2 / 0.4 * 8 / queue.link, rtol=0.02)


@slow
def test_under_overload_the_link_is_never_idle():
    assert_allclose(mj.byte_loss_ratio(at_load(POISSON, MIX, 1.25, [1e5, 1e7])), 0.2, rtol=1e-9)


@slow
@pytest.mark.parametrize(("buffer", "cell"), [(5000, None), (5999, None), (5120, 256), (6143, 256)])
def test_one_size_is_exact(buffer, cell):
    queue = mj.ByteQueue(catalog.batches(), mj.Deterministic(1000), 8000.0, buffer, cell=cell)
    oracle = Oracle(queue.arrivals, mj.Deterministic(1.0), 6)
    masses, loss = oracle.steady(5)
    assert_allclose([mj.loss_ratio(queue), mj.byte_loss_ratio(queue)], loss, rtol=1e-9)
    assert_allclose(mj.time_to_loss(queue).mean(), float(oracle.sf_laplace(6)), rtol=1e-9)
    assert_allclose(
        mj.waiting_time(queue).mean(), np.arange(5) @ masses[1:] / float(oracle.rate * (1 - loss)), rtol=1e-9
    )


@slow
def test_traced_buffers_give_the_same_and_one_too_small_is_nan():
    buffers = jnp.array([1000.0, 15_000.0, 2e6])
    traced = jax.jit(jax.vmap(lambda buffer: mj.log_loss_ratio(at_load(POISSON, MIX, 0.9, buffer))))(buffers)
    assert_allclose(traced, [np.nan, *mj.log_loss_ratio(at_load(POISSON, MIX, 0.9, buffers[1:]))], rtol=1e-9)


@slow
def test_sweep_takes_a_byte_queue():
    def loss(load, buffer):
        return mj.loss_ratio(at_load(POISSON, MIX, load, buffer))

    found = mj.sweep(loss, {"load": [0.8, 1.1], "buffer": [15_000, 30_000]}, progress=False)
    assert_allclose(found, [loss(load, [15_000, 30_000]) for load in (0.8, 1.1)], rtol=1e-9)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.ByteQueue(POISSON, MIX, 1e6, 1499), "buffer must hold the largest packet"),
        (lambda: mj.ByteQueue(POISSON, MIX, 1e6, 1500, cell=256), "buffer must hold the largest packet"),
        (lambda: mj.ByteQueue(POISSON, MIX, 1e6, 1e12), "400,000 times the largest packet"),
        (lambda: mj.ByteQueue(POISSON, MIX, 1e6, None), "buffer must be a number of bytes"),
        (lambda: mj.ByteQueue(POISSON, MIX, 0.0, 1e4), "link must be"),
        (lambda: mj.ByteQueue(POISSON, MIX, 1e6, 1e4, cell=0), "cell must be at least 1"),
        (lambda: mj.ByteQueue(POISSON, mj.Exponential(1.0), 1e6, 1e4), "sizes must be Discrete"),
        (lambda: mj.loss_ratio(mj.ByteQueue(POISSON, MIX, 1e6, 1e4), 1.0), "t must be None"),
        (lambda: mj.time_to_loss(mj.ByteQueue(POISSON, MIX, 1e6, 1e4), 3), "start must be 0"),
        (lambda: mj.waiting_time(mj.ByteQueue(POISSON, MIX, 1e6, 1e4)).sf(1.0), "has only a mean"),
        (lambda: mj.byte_loss_ratio(mj.Queue(POISSON, MIX, 3)), "must be a ByteQueue"),
        (lambda: mj.loss_ratio(mj.ByteQueue(mj.BatchPoisson(1, np.eye(301)[300]), MIX, 1e6, 1e4)), "batches of 256"),
    ],
)
def test_what_cannot_be_answered_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
