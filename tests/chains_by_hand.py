"""Queues written out state by state in NumPy, as references that share no code with the solvers."""

import itertools

import numpy as np


def stationary(Q):
    system = Q.T.copy()
    system[0] = 1
    return np.linalg.solve(system, np.eye(len(Q))[0])


def stationary_without_subtraction(Q):
    """For an irreducible chain. Slower, but the smallest probabilities keep their digits."""
    Q, probabilities = Q.copy(), np.ones(len(Q))
    for n in range(len(Q) - 1, 0, -1):
        Q[:n, n] /= Q[n, :n].sum()
        Q[:n, :n] += np.outer(Q[:n, n], Q[n, :n])
    for n in range(1, len(Q)):
        probabilities[n] = probabilities[:n] @ Q[:n, n]
    return probabilities / probabilities.sum()


def queue_rates(D, alpha, T, buffer):
    """The rates without and with a departure. The first m states are those of the empty queue."""
    D, alpha, T = np.asarray(D), np.asarray(alpha), np.asarray(T)
    phases, stages = range(D.shape[-1]), range(len(alpha))
    states = [(0, i, None) for i in phases] + list(itertools.product(range(1, buffer + 1), phases, stages))
    index = {state: number for number, state in enumerate(states)}
    silent, leaving = np.zeros((2, len(states), len(states)))

    def fresh(length, phase):
        return [((length, phase, b), alpha[b]) for b in stages] if length else [((0, phase, None), 1.0)]

    for (n, i, a), row in index.items():
        for k, j in itertools.product(range(len(D)), phases):
            length = min(n + k, buffer)
            for state, chance in [((length, j, a), 1.0)] if n else fresh(length, j):
                silent[row, index[state]] += D[k, i, j] * chance
        if n:
            for b in stages:
                silent[row, index[n, i, b]] += T[a, b]
            for state, chance in fresh(n - 1, i):
                leaving[row, index[state]] -= T[a].sum() * chance
    return silent, leaving


def busy_phase_type(D, alpha, T, buffer):
    """The initial vector and the subgenerator of the busy period in steady state."""
    Q, size = sum(queue_rates(D, alpha, T, buffer)), np.shape(D)[-1]
    flow = stationary(Q)[:size] @ Q[:size, size:]
    return flow / flow.sum(), Q[size:, size:]


def phase_type_moments(alpha, T, order):
    moments, row = [], alpha
    for k in range(1, order + 1):
        row = k * np.linalg.solve(-T.T, row)
        moments.append(row.sum())
    return np.array(moments)


def two_servers(D0, D1, rates, max_total):
    """The joint distribution of the two lengths."""
    D0, D1 = np.asarray(D0), np.asarray(D1)
    size, lengths = len(D0), max_total + 1
    pairs = [(a, b) for a in range(lengths) for b in range(lengths - a)]
    block = {pair: slice(size * number, size * (number + 1)) for number, pair in enumerate(pairs)}
    Q = np.zeros((size * len(pairs),) * 2)
    for (a, b), here in block.items():
        Q[here, here] += D0
        Q[here, block.get((a + 1, b), here)] += D1
        for target, rate in ((a - 1, b + 1), rates[0]), ((a, b - 1), rates[1]):
            if target in block:
                Q[here, block[target]] += rate * np.eye(size)
                Q[here, here] -= rate * np.eye(size)
    joint, probabilities = np.zeros((lengths, lengths)), stationary_without_subtraction(Q)
    for pair, here in block.items():
        joint[pair] = probabilities[here].sum()
    return joint
