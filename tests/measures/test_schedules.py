"""Schedules against matrix exponentials of the whole chain, and against the infinite-server closed form."""

import warnings

import catalog
import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from classes_by_hand import ByHand
from numpy.polynomial import polynomial
from numpy.testing import assert_allclose
from scipy import stats

import mmjax as mj
from mmjax.numerics.inversion import stepping
from mmjax.solvers.schedules import solve

slow = pytest.mark.slow
FADING = mj.MMRP([[-0.2, 0.2], [0.7, -0.7]], [1.6, 0.0])


def call_centre(durations=(3.0, 2.0, 40.0), buffer=12, **options):
    slots = [(2.0, 2, mj.Exponential(0.5)), (7.0, 5, None), (0.1, 3, mj.Exponential(2.0))]
    queues = [mj.Queue(mj.Poisson(x), mj.Exponential(1.0), buffer, servers=c, patience=theta) for x, c, theta in slots]
    return mj.Schedule(queues, durations, **options)


def port(**options):
    def queue(rate, law, **rules):
        traffic = mj.Classes(voice=mj.Poisson(rate), bulk=catalog.batches().with_rate(2 * rate))
        return mj.Queue(traffic, law, 5, speeds=FADING, **rules)

    queues = [
        queue(0.2, mj.HyperExponential([0.7, 0.3], [3.0, 0.8])),
        queue(0.9, mj.HyperExponential([0.2, 0.8], [1.0, 2.0]), limits={"bulk": 2.5}),
        queue(0.1, mj.HyperExponential([0.5, 0.5], [5.0, 2.0]), drop=[0, 0, 0.1, 0.2, 0.3]),
    ]
    return mj.Schedule(queues, [3.0, 2.0, 40.0], **options)


def test_a_call_centre_against_the_whole_chain():
    schedule = call_centre()
    exact, times = ByHand(schedule), [0.0, 0.1, 3.0, 4.2, 45.0]
    masses = exact.masses(times)
    assert 0 < masses[-1][-1] < 1e-18
    assert_allclose(mj.queue_length(schedule, times).pmf(), masses, rtol=1e-8)
    assert_allclose(mj.time_to_overflow(schedule).cdf(times), exact.cdf(times, "overflow"), rtol=1e-8)


@slow
@pytest.mark.parametrize(
    "schedule",
    [
        call_centre(),
        port(),
        call_centre(periodic=True),
        port(periodic=True),
        call_centre([1e-3, 2e-3, 1e-3], periodic=True),
    ],
    ids=["call centre", "port", "periodic call centre", "periodic port", "short period"],
)
def test_every_measure_against_the_whole_chain(schedule):
    exact = ByHand(schedule)
    of = "voice" if schedule.queues[0].speeds else None
    times = schedule.durations.sum() * np.array([0.0, 0.05, 0.1, 1.0, 7.3, 1e4 + 0.5])[: 6 if schedule.periodic else 4]
    assert_allclose(mj.loss_ratio(schedule, of=of), exact.share("lost", of), rtol=1e-7)
    assert_allclose(mj.abandonment_ratio(schedule), exact.share("gives up"), rtol=1e-7)
    assert_allclose(mj.time_to_overflow(schedule).cdf(times), exact.cdf(times, "overflow"), rtol=1e-7)
    lost = np.array(exact.cdf(times, "loss", of))
    assert_allclose(mj.time_to_loss(schedule, of=of).cdf(times), lost, rtol=1e-7)
    assert_allclose(mj.time_to_loss(schedule, of=of).sf(times), 1 - lost, rtol=1e-7, atol=1e-10)
    if schedule.periodic:
        assert mj.time_to_loss(schedule, of=of).cdf(times * 1e30)[-1] == pytest.approx(1, rel=1e-12)
    tails = exact.by_slot(lambda chain, time: chain.tagged(time, of, False).sf([0.0, 0.7]))
    assert_allclose(mj.waiting_time(schedule, of=of).sf([0.0, 0.7]), tails, rtol=1e-6)


@slow
def test_rare_losses_long_after_a_crowd_keep_their_digits():
    queues = [mj.Queue(mj.Poisson(rate), mj.Exponential(1.0), 60) for rate in (2.0, 0.01, 0.01, 0.01)]
    schedule = mj.Schedule(queues, [100.0, 200.0, 1e9, 1.0])
    lost = ByHand(schedule).share("lost")
    assert lost[2] < 1e-30 and lost[3] == pytest.approx(0.99 * 0.01**60, rel=1e-9, abs=0)
    assert_allclose(mj.loss_ratio(schedule), lost, rtol=1e-7)


@slow
def test_enough_servers_hold_a_poisson_number():
    rates, durations = np.array([30.0, 80.0, 5.0]), np.array([0.5, 1.0, 2.0])

    def mean(rates, durations):
        decay = jnp.exp(-durations)
        return ((rates[0] * (1 - decay[0])) * decay[1] + rates[1] * (1 - decay[1])) * decay[2] + rates[2] * (
            1 - decay[2]
        )

    def length(rates, durations):
        queues = [mj.Queue(mj.Poisson(rate), mj.Exponential(1.0), servers=250) for rate in rates]
        return mj.queue_length(mj.Schedule(queues, durations), durations.sum())

    n = np.arange(0, 150, 10)
    assert_allclose(length(rates, durations).pmf(n), stats.poisson.pmf(n, mean(rates, durations)), rtol=1e-8)
    assert length(rates, durations).quantile(0.999) == stats.poisson.ppf(0.999, mean(rates, durations))
    slopes = jax.grad(lambda *x: length(*x).mean(), (0, 1))(rates, durations)
    assert_allclose(slopes, jax.grad(mean, (0, 1))(rates, durations), rtol=1e-7)


@slow
def test_an_unlimited_line_grows_as_far_as_it_must():
    queues = [mj.Queue(mj.Poisson(rate), mj.Exponential(1.0), servers=c) for rate, c in ((9.0, 3), (1.0, 4))]
    schedule = mj.Schedule(queues, [60.0, 50.0])
    finite = mj.Schedule([mj.Queue(q.arrivals, q.service, 900, servers=q.servers) for q in queues], [60.0, 50.0])
    assert_allclose(mj.waiting_time(schedule).mean(), mj.waiting_time(finite).mean(), rtol=1e-8)
    assert mj.waiting_time(schedule).mean()[1] > 50


@slow
def test_one_slot_of_constant_service_is_the_queue_itself():
    queue = mj.Queue(catalog.two_phases(), mj.Deterministic(1.0), 8)
    schedule, times = mj.Schedule([queue], [30.0]), [2.5, 12.0, 30.0]
    assert_allclose(mj.time_to_overflow(schedule, 2).cdf(times), mj.time_to_overflow(queue, 2).cdf(times), rtol=2e-6)
    assert_allclose(mj.loss_ratio(schedule, start=2), [mj.loss_ratio(queue, 30.0, 2)], rtol=2e-6)


@slow
def test_long_slots_of_constant_service_are_steady():
    queues = [mj.Queue(catalog.two_phases(), mj.Deterministic(time), 30) for time in (1.0, 0.05, 0.05)]
    schedule = mj.Schedule(queues, [1e9, 1e9, 1e9])
    steady = np.array([mj.loss_ratio(queue) for queue in queues])
    assert steady[2] < 1e-40
    assert_allclose(mj.loss_ratio(schedule)[::2], steady[::2], rtol=2e-6)
    assert_allclose(mj.waiting_time(schedule).mean(), [mj.waiting_time(queue).mean() for queue in queues], rtol=1e-5)


@slow
def test_the_error_of_beginning_a_service_anew_is_warned_of_where_it_is_large():
    """Gamma(8) is an Erlang law that the solver does not know for one."""

    def overflow(law, services):
        queues = [mj.Queue(mj.Poisson(rate), law, 12) for rate in (0.5, 0.6, 0.5, 0.7)]
        return mj.time_to_overflow(mj.Schedule(queues, [services] * 4)).cdf(4 * services)

    with pytest.warns(UserWarning, match="begins anew in each slot"):
        assert overflow(mj.Gamma(8.0, 8.0), 5.0) > 1.1 * overflow(mj.Erlang(8, 8.0), 5.0)
    with warnings.catch_warnings(action="error"):
        assert_allclose(overflow(mj.Gamma(8.0, 8.0), 300.0), overflow(mj.Erlang(8, 8.0), 300.0), rtol=0.01)


@slow
def test_that_error_is_estimated_only_at_the_cut_that_is_kept(monkeypatch):
    estimates = []
    monkeypatch.setattr(solve, "cuts", lambda *_: [4, 40])
    monkeypatch.setattr(solve, "_warn_of_borders", lambda value, other: estimates.append(value))
    schedule = mj.Schedule([mj.Queue(mj.Poisson(rate), mj.Gamma(2.0, 2.0)) for rate in (0.2, 0.3)], [5.0, 5.0])
    tail = mj.queue_length(schedule, 9.0).sf(1)
    assert estimates == [tail]


@slow
@pytest.mark.parametrize("law", [mj.Deterministic(1.0), mj.Discrete([0.117, 1.69, 4.4], [7 / 12, 4 / 12, 1 / 12])])
def test_a_server_that_never_rests_leaves_jumps_that_do_no_harm(law):
    queues = [mj.Queue(mj.Poisson(rate), law, 20) for rate in (0.5, 3.0, 0.7)]
    steady = [mj.loss_ratio(queue) for queue in queues]
    assert_allclose(mj.loss_ratio(mj.Schedule(queues, [1e9, 1e8, 1e12])), steady, rtol=1e-5)
    short = mj.Schedule(queues, [100.0, 50.0, 100.0])
    assert_allclose(mj.loss_ratio(short)[1], mj.simulate(short, 0, runs=4000).loss_ratio().value[1], rtol=0.02)


@slow
@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["period by period, then by the matrix", "traced"])
def test_the_slope_of_a_periodic_schedule_in_a_slow_change_of_speed(wrap):
    def schedule(x):
        speeds = [mj.MMRP([[-y, y], [1e-3, -1e-3]], [1, 0.3]) for y in (x, 1e-3)]
        queues = [mj.Queue(mj.Poisson(0.5), mj.Exponential(1.0), 3, speeds=each) for each in speeds]
        return mj.Schedule(queues, [30.0, 30.0], periodic=True)

    low, high = (ByHand(schedule(1e-3 + step)).share("lost")[0] for step in (-1e-7, 1e-7))
    assert_allclose(wrap(jax.grad(lambda x: mj.loss_ratio(schedule(x))[0]))(1e-3), (high - low) / 2e-7, rtol=1e-6)


def test_the_poles_and_residues_are_those_of_pade():
    with mp.workdps(40):
        above, below = mp.pade([1 / mp.factorial(k) for k in range(20)], 9, 10)
        for pole, residue in zip(stepping.POLES, stepping.RESIDUES, strict=True):
            z = mp.findroot(lambda z: polynomial.polyval(z, below), pole)
            exact = z, -polynomial.polyval(z, above) / polynomial.polyval(z, polynomial.polyder(below))
            assert_allclose([pole, residue], list(map(complex, exact)), rtol=1e-15)


def slots(*changes):
    usual = {"arrivals": mj.Poisson(1.0), "service": mj.Erlang(2, 1.0), "buffer": 5}
    return mj.Schedule([mj.Queue(**usual | change) for change in ({}, *changes)], [1.0] * (1 + len(changes)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.Schedule([], []), "one or more Queue"),
        (lambda: slots({"buffer": 6}), "share their buffer"),
        (lambda: slots({"buffer": None}), "share their buffer"),
        (lambda: slots({"servers": 2}), "servers, unless service is Exponential"),
        (lambda: slots({"service": mj.Deterministic(1.0)}), "class of service law"),
        (lambda: slots({"arrivals": catalog.two_phases()}), "number of arrival phases"),
        (lambda: call_centre([1.0, 0.0, 1.0]), "durations must be positive"),
        (lambda: call_centre([1.0]), "one entry for each queue"),
        (lambda: mj.time_to_overflow(slots()).cdf(1.5), "no later than the schedule's end"),
        (lambda: mj.time_to_overflow(slots()).mean(), "only cdf, sf and pdf"),
        (lambda: mj.queue_length(slots()), "needs the times t"),
        (lambda: mj.loss_ratio(slots(), 0.5), "t must be None"),
        (lambda: mj.loss_ratio(call_centre(buffer=None)), "needs a finite buffer"),
        (lambda: mj.loss_ratio(call_centre(buffer=10**7)), "1,048,576 lengths"),
        (lambda: mj.loss_ratio(call_centre(periodic=True), start=1), "state that repeats"),
        (lambda: mj.workload(slots()), "Schedule"),
        (
            lambda: mj.waiting_time(
                mj.Schedule([mj.Queue(mj.Poisson(2.0), mj.Exponential(1.0))], [1], periodic=True)
            ).mean(),
            "load of a period is 2",
        ),
    ],
)
def test_what_cannot_be_answered_is_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
