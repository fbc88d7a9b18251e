"""A queue with phase-type service as one dense Markov chain, solved in plain NumPy with positive terms only."""

import numpy as np
from scipy import linalg, stats


class Chain:
    """States are (length, arrival phase, service phase); an idle server holds its next service's first phase."""

    def __init__(self, queue):
        D, law, b = np.asarray(queue.arrivals.D), queue.service, queue.buffer
        self.alpha, self.T, self.D, self.buffer = np.asarray(law.alpha), np.asarray(law.T), D, b
        self.m, self.p = m, p = D.shape[-1], len(self.alpha)
        self.phase = balance(D.sum(0))
        moves = np.zeros((b + 1, m * p, b + 1, m * p))
        for n in range(b + 1):
            for k, block in enumerate(D):
                moves[n, :, min(n + k, b)] += np.kron(block, np.eye(p))
            if n:
                moves[n, :, n] += np.kron(np.eye(m), self.T)
                moves[n, :, n - 1] += np.kron(np.eye(m), np.outer(-self.T.sum(1), self.alpha))
        self.Q = moves.reshape((b + 1) * m * p, -1)
        self.length = np.repeat(np.arange(b + 1), m * p)
        self.below = self.length < b

    def initial(self, start=0, phase=None):
        phases = self.phase if phase is None else np.eye(self.m)[phase]
        return np.kron(np.eye(self.buffer + 1)[start], np.kron(phases, self.alpha))

    def steady(self):
        return balance(self.Q)

    def rates(self, weight):
        """For each state, the sum over batch sizes k of weight(length, k) times their rate."""
        batches = np.tile(np.repeat(self.D.sum(2), self.p, axis=1), self.buffer + 1)
        return sum(weight(self.length, k) * batches[k] for k in range(1, len(self.D)))

    def wait_tail(self, ahead, x):
        """P(wait > x) for weights of shape (packets ahead from 1, service phase)."""
        n = len(ahead)
        chain = np.kron(np.eye(n), self.T) + np.kron(np.eye(n, k=-1), np.outer(-self.T.sum(1), self.alpha))
        return evolve(ahead.ravel(), chain, x).sum(), chain

    def by_length(self, vector):
        return vector.reshape(self.buffer + 1, self.m, self.p)


def balance(generator):
    return linalg.solve(np.vstack([generator.T[:-1], np.ones(len(generator))]), np.eye(len(generator))[-1])


def evolve(vector, generator, t):
    """vector · exp(generator t) by uniformization, which keeps the digits of small entries."""
    rate = 1.1 * -generator.diagonal().min()
    jump, total = np.eye(len(generator)) + generator / rate, 0
    for weight in stats.poisson.pmf(np.arange(int(rate * t + 40 * np.sqrt(rate * t) + 150)), rate * t):
        total, vector = total + weight * vector, vector @ jump
    return total
