"""Models that the tests share, so that they share compilations too."""

import numpy as np
from hypothesis import strategies as st

import mmjax as mj

IP_GENERATOR = [
    [-172.53, 38.8, 30.85, 0.88, 102.0],
    [16.76, -883.26, 97.52, 398.9, 370.08],
    [281.48, 445.97, -1594.49, 410.98, 456.06],
    [23.61, 205.74, 58.49, -598.93, 311.09],
    [368.48, 277.28, 7.91, 32.45, -686.12],
]
IP_RATES = [59620.6, 113826.1, 7892.6, 123563.2, 55428.2]

# Each law from a shape parameter between 0 and 1.
LAWS = {
    "Deterministic": lambda u: mj.Deterministic(1.0),
    "Discrete": lambda u: mj.Discrete([0.1 + u, 0.9, 2.5], [0.5, 0.375, 0.125]),
    "Uniform": lambda u: mj.Uniform(0.95 * u, 1.0),
    "Exponential": lambda u: mj.Exponential(1.0),
    "Erlang": lambda u: mj.Erlang(21, 1.0),
    "HyperExponential": lambda u: mj.HyperExponential([0.9, 0.1], [1.0, 0.05 + u]),
    "PhaseType": lambda u: mj.PhaseType([0.7, 0.3], [[-2.0, 2 * u], [0.5, -1.0]]),
    "Gamma": lambda u: mj.Gamma(0.1 * 400**u, 1.0),
    "LogNormal": lambda u: mj.LogNormal(0.0, 0.05 + 1.5 * u),
    "Pareto": lambda u: mj.Pareto(2.2 + 5 * u, 1.0),
}


def ip_traffic():
    return mj.MMPP(IP_GENERATOR, IP_RATES)


def two_phases():
    return mj.MMPP([[-0.4, 0.4], [0.1, -0.1]], [1.5, 0.3])


def batches(hidden=((0, 0.1), (0.05, 0)), marked=None):
    """A two-phase BMAP with batches of up to three, from its rates alone."""
    usual = [[[0.5, 0.1], [0.0, 0.1]], [[0.0, 0.2], [0.05, 0.0]], [[0.2, 0.0], [0.0, 0.05]]]
    D = np.array([hidden, *(usual if marked is None else marked)], float)
    D[0] -= np.diag(D.sum((0, 2)))
    return mj.BMAP(D)


@st.composite
def random_batches(draw):
    def rates(count):
        return np.array(draw(st.lists(st.sampled_from([0.0, 0.02, 0.3, 1.0]), min_size=count, max_size=count)))

    marked = rates(12).reshape(3, 2, 2)
    marked[0] += 0.4 * np.eye(2)
    return batches((0.01 + rates(4).reshape(2, 2)) * (1 - np.eye(2)), marked)


def at_load(arrivals, law, load):
    return law.with_mean(load / arrivals.rate())
