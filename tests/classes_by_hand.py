"""Classes, speeds, priorities and schedules as whole Markov chains, whose states are found by following the rules.

A move is (rate, next state, what happens). Nothing here is shared with the solvers.
"""

import itertools

import numpy as np
from scipy import linalg

import mmjax as mj


def stationary(Q):
    """By GTH elimination, which keeps the digits of rare states. The state 0 must recur."""
    P = Q.copy()
    for n in range(len(P) - 1, 0, -1):
        P[:n, n] /= P[n, :n].sum()
        P[:n, :n] += np.outer(P[:n, n], P[n, :n])
    x = np.ones(len(P))
    for n in range(1, len(P)):
        x[n] = x[:n] @ P[:n, n]
    return x / x.sum()


def source_moves(traffic):
    """(rate, phase, next phase, class, packets) for every move of the arrivals."""
    if isinstance(traffic, mj.MarkedMAP):
        stacks = [
            (None, 0, traffic.D0),
            *((name, 1, D) for name, D in zip(traffic.classes, traffic.marks, strict=True)),
        ]
    else:
        named = (
            dict(zip(traffic.classes, traffic.sources, strict=True))
            if isinstance(traffic, mj.Classes)
            else {"": traffic}
        )
        sizes = [source.phases for source in named.values()]
        stacks = [
            (name, k, np.kron(np.kron(np.eye(int(np.prod(sizes[:c]))), D), np.eye(int(np.prod(sizes[c + 1 :])))))
            for c, (name, source) in enumerate(named.items())
            for k, D in enumerate(np.asarray(source.D))
        ]
    return [
        (float(D[i, j]), i, j, name, k) for name, k, D in stacks for i, j in np.argwhere(np.asarray(D) > 0).tolist()
    ]


class Chain:
    def __init__(self, first, moves):
        self.states = list(first)
        self.index = {state: i for i, state in enumerate(self.states)}
        self.moves = []
        for i, state in enumerate(self.states):
            for rate, to, what in moves(state):
                if rate > 0:
                    if to not in self.index:
                        self.index[to] = len(self.states)
                        self.states.append(to)
                    self.moves.append((i, rate, self.index[to], what))

    def generator(self, ends=lambda to, what: False):
        """With one more state, in which the moves that end the chain land."""
        Q = np.zeros((len(self.states) + 1,) * 2)
        for i, rate, j, what in self.moves:
            Q[i, -1 if ends(self.states[j], what) else j] += rate
        np.fill_diagonal(Q, 0)
        return Q - np.diag(Q.sum(1))

    def steady(self):
        return stationary(self.generator()[:-1, :-1])

    def rates(self, count):
        return np.bincount([m[0] for m in self.moves], [m[1] * count(m[3]) for m in self.moves], len(self.states))

    def counting(self, event, of=None):
        return self.rates(lambda what: sum(x[0] == event and of in (None, x[1]) for x in what))

    def offered(self, of=None):
        return self.counting("lost", of) + self.counting("joins", of)


class Line(Chain):
    """A `Queue` with phase-type service. A state is (length, arrival phase, speed, the busy servers' phases)."""

    def __init__(self, queue, buffer=None, inherited=()):
        """It has the states that an empty queue can reach, and those that the `inherited` ones can."""
        self.queue, self.buffer = queue, buffer or queue.buffer
        self.alpha, self.T, self.exits = (
            np.asarray(x) for x in (queue.service.alpha, queue.service.T, queue.service.exit_rates)
        )
        speeds = queue.speeds or mj.MMRP([[0.0]], [1.0])
        self.Q, self.speeds = np.asarray(speeds.Q), np.asarray(speeds.rates)
        self.theta = 0 if queue.patience is None else float(queue.patience.rate)
        self.source = source_moves(queue.arrivals)
        self.first = np.kron(queue.arrivals.stationary(), speeds.stationary())
        empty = itertools.product([0], range(queue.arrivals.phases), range(len(self.Q)), [()])
        inherited = (x if len(x) == 4 else (*x, (0,) * min(x[0], queue.servers)) for x in inherited)
        super().__init__(dict.fromkeys([*empty, *inherited]), self.from_state)
        self.first = np.pad(self.first, (0, len(self.states) - len(self.first)))
        self.lengths = np.array([state[0] for state in self.states])

    def refusal(self, name, n):
        drop = self.queue.drop.get(name) if isinstance(self.queue.drop, dict) else self.queue.drop
        limit = float((self.queue.limits or {}).get(name, np.inf))
        return 1.0 if n >= self.buffer else 1 - (1 - (0 if drop is None else float(drop[n]))) * np.clip(limit - n, 0, 1)

    def begun(self, busy):
        return [(p, tuple(sorted((*busy, i)))) for i, p in enumerate(self.alpha)]

    def offer(self, name, packets, n, busy, ahead=()):
        """(chance, length, servers, what happens) for a batch. A packet that joins tells what it finds."""
        if not packets:
            return [(1.0, n, busy, ahead)]
        p = self.refusal(name, n)
        if self.queue.batches == "whole":
            p = 0.0 if ahead else p if n + packets <= self.buffer else 1.0
            found = [(p, n, busy, (("lost", name),) * packets)]
        else:
            found = [(p * q, *rest) for q, *rest in self.offer(name, packets - 1, n, busy, (*ahead, ("lost", name)))]
        for chance, after in (self.begun(busy) if n < self.queue.servers else [(1.0, busy)]) * bool(p < 1):
            later = self.offer(name, packets - 1, n + 1, after, (*ahead, ("joins", name, n, busy)))
            found += [((1 - p) * chance * q, *rest) for q, *rest in later]
        return found

    def serving(self, speed, busy):
        """(rate, speed, servers, whether a service ends)."""
        found = [(rate, to, busy, False) for to, rate in enumerate(self.Q[speed]) if to != speed]
        for at, i in enumerate(busy):
            rest = busy[:at] + busy[at + 1 :]
            found.append((self.speeds[speed] * self.exits[i], speed, rest, True))
            found += [
                (self.speeds[speed] * r, speed, tuple(sorted((*rest, j))), False)
                for j, r in enumerate(self.T[i])
                if j != i
            ]
        return found

    def from_state(self, state):
        n, phase, speed, busy = state
        for rate, i, j, name, packets in self.source:
            for chance, length, after, what in self.offer(name, packets, n, busy) * (i == phase):
                yield rate * chance, (length, j, speed, after), tuple((*x, speed) for x in what)
        for rate, to, rest, ends in self.serving(speed, busy):
            for chance, after in self.begun(rest) if ends and n > len(busy) else [(1.0, rest)]:
                yield rate * chance, (n - ends, phase, to, after), ()
        yield (n - len(busy)) * self.theta, (n - 1, phase, speed, busy), (("gives up", None),)

    def until(self, event, of=None):
        if event == "overflow":
            return self.generator(lambda to, what: to[0] == self.buffer)
        return self.generator(lambda to, what: any(x[0] == "lost" and of in (None, x[1]) for x in what))

    def mean_until(self, event, of=None):
        return self.first @ linalg.solve(-self.until(event, of)[:-1, :-1], np.ones(len(self.states)))

    def tagged(self, time, of, with_service):
        """An accepted packet's own chain: its first states, its generator, and the rates at which it is done."""

        def at_a_server(speed):
            return [(p, ("served", speed, (i,))) for i, p in enumerate(self.alpha)] if with_service else [(1.0, "done")]

        def moves(state):
            if state in ("done", "gone"):
                return
            ahead, speed, busy = state
            for rate, to, rest, ends in self.serving(speed, busy):
                if not ends:
                    yield rate, (ahead, to, rest), ()
                elif ahead == "served":
                    yield rate, "done", ()
                else:
                    onward = (
                        [(p, (ahead - 1, to, after)) for p, after in self.begun(rest)] if ahead else at_a_server(to)
                    )
                    yield from ((rate * p, after, ()) for p, after in onward)
            if ahead != "served":
                yield from [(self.theta, "gone", ()), (ahead * self.theta, (ahead and ahead - 1, speed, busy), ())]

        first = {"done": 0.0, "gone": 0.0}
        for i, rate, _, what in self.moves:
            for _, _, n, busy, speed in (x for x in what if x[0] == "joins" and of in (None, x[1])):
                place = n - self.queue.servers
                for p, state in at_a_server(speed) if place < 0 else [(1.0, (place, speed, busy))]:
                    first[state] = first.get(state, 0) + time[i] * rate * p
        chain = Chain(first, moves)
        return Stay(np.array([first.get(state, 0) for state in chain.states]), chain.generator()[:-1, :-1])


class Stay:
    """The time until the state 0, given that the state 1 is never reached."""

    def __init__(self, first, Q):
        self.first, self.T = first[2:], Q[2:, 2:]
        self.served, gone = linalg.solve(-self.T, Q[2:, :2]).T
        self.total = first[0] + self.first @ self.served
        self.giving_up = self.first @ gone

    def mean(self):
        return self.first @ linalg.solve(-self.T, self.served) / self.total

    def sf(self, x):
        return np.array([self.first @ linalg.expm(self.T * t) @ self.served for t in x]) / self.total


class Priorities(Chain):
    """A state is (arrival phase, lengths, the class in service, each class's phase if a service of it has begun)."""

    def __init__(self, queue):
        self.queue, self.names = queue, list(queue.buffers)
        laws = [queue.service[name] if isinstance(queue.service, dict) else queue.service for name in self.names]
        self.laws = [[np.asarray(x) for x in (law.alpha, law.T, law.exit_rates)] for law in laws]
        self.source = source_moves(queue.traffic)
        super().__init__([(0, (0,) * len(laws), None, (None,) * len(laws))], self.from_state)
        self.lengths = np.array([state[1] for state in self.states])

    def choose(self, rate, phase, lengths, serving, begun, what):
        if serving is None or self.queue.preemptive:
            serving = next((c for c, n in enumerate(lengths) if n), None)
        if serving is None or begun[serving] is not None:
            return [(rate, (phase, lengths, serving, begun), what)]
        return [
            (rate * p, (phase, lengths, serving, put(begun, serving, i)), what)
            for i, p in enumerate(self.laws[serving][0])
        ]

    def from_state(self, state):
        phase, lengths, serving, begun = state
        for rate, i, j, name, packets in self.source:
            if i == phase:
                c = self.names.index(name) if packets else 0
                fit = min(packets, self.queue.buffers[self.names[c]] - lengths[c])
                what = (("joins", name),) * fit + (("lost", name),) * (packets - fit)
                yield from self.choose(rate, j, put(lengths, c, lengths[c] + fit), serving, begun, what)
        if serving is not None:
            _, T, exits = self.laws[serving]
            shorter = put(lengths, serving, lengths[serving] - 1)
            yield from self.choose(exits[begun[serving]], phase, shorter, None, put(begun, serving, None), ())
            yield from (
                (r, (phase, lengths, serving, put(begun, serving, j)), ()) for j, r in enumerate(T[begun[serving]])
            )


def put(values, at, value):
    return (*values[:at], value, *values[at + 1 :])


class ConstantService:
    """One server with a constant time, from the matrix exponential of the arrivals on (length, phase)."""

    def __init__(self, queue):
        self.d, self.m, self.size = float(queue.service.time), queue.arrivals.phases, queue.buffer
        rules = {"drop": queue.drop, "limits": queue.limits, "batches": queue.batches}
        self.line = Line(mj.Queue(queue.arrivals, mj.Exponential(1.0), queue.buffer, **rules))
        self.order = np.lexsort(np.array([state[:2] for state in self.line.states]).T[::-1])
        self.n = self.line.lengths[self.order]
        rates = self.line.generator()[np.ix_(self.order, self.order)] * (self.n >= self.n[:, None])
        np.fill_diagonal(rates, 0)
        self.births = rates - np.diag(rates.sum(1))
        m = self.m
        idle = linalg.inv(-self.births[:m, :m])
        after = linalg.expm(self.births * self.d)[m:, m:]
        P = np.pad(after[:, m:], ((0, 0), (0, m))) + after[:, :m] @ idle @ self.births[:m, m:]
        self.starts = np.pad(stationary(P), (m, 0))
        self.idle = np.pad(self.starts[m:] @ after[:, :m] @ idle, (0, len(self.n) - m))

    def within(self, age):
        """The time in each state while a service is younger than this."""
        N = len(self.births)
        return self.starts @ linalg.expm(np.block([[self.births, np.eye(N)], [np.zeros((N, 2 * N))]]) * age)[:N, N:]

    def share(self, rates, of):
        time = self.idle + self.within(self.d)
        return time @ rates[self.order] / (time @ self.line.offered(of)[self.order])

    def wait_sf(self, x, of):
        def joining(is_ahead):
            rates = self.line.rates(
                lambda what: sum(y[0] == "joins" and of in (None, y[1]) and is_ahead(y[2]) for y in what)
            )
            return rates[self.order]

        k = x // self.d + 1
        busy = self.within(self.d)
        later = self.idle @ joining(lambda n: n >= k) + busy @ joining(lambda n: n > k)
        return (later + self.within(k * self.d - x) @ joining(lambda n: n == k)) / (
            (self.idle + busy) @ joining(lambda n: True)
        )


def exponential(Q, t):
    """e^{Qt} and its integral by squaring a Taylor series that has no negative term, so rare states keep digits."""
    theta = -Q.diagonal().min()
    halvings = max(int(np.log2(theta * t + 1)), 0) + 10
    h, n = t / 2**halvings, len(Q)
    step = np.block([[Q + theta * np.eye(n), np.eye(n)], [np.zeros((n, n)), theta * np.eye(n)]]) * h
    total = term = np.eye(2 * n)
    for k in range(1, 12):
        total = total + (term := term @ step / k)
    P, time = np.hsplit(np.exp(-theta * h) * total[:n], 2)
    for _ in range(halvings):
        P, time = P @ P, time + P @ time
        P /= P.sum(1, keepdims=True)
    return P, time


class ByHand:
    """A `Schedule`. Its distributions have a last state for the paths that have ended."""

    def __init__(self, schedule, buffer=None):
        self.durations = np.asarray(schedule.durations)
        # With exponential service the number of busy servers is no part of the state.
        key = (lambda state: state[:3]) if schedule.queues[0].service.phases == 1 else (lambda state: state)
        # A slot can be left a longer line than its own drop curve would let in.
        inherited, common = None, []
        while common != inherited:
            inherited, self.chains = common, [Line(queue, buffer, common) for queue in schedule.queues]
            common = list(dict.fromkeys(key(state) for chain in self.chains for state in chain.states))
        self.places = [np.eye(len(common) + 1)[[*(common.index(key(x)) for x in c.states), -1]] for c in self.chains]
        self.lengths = np.array([state[0] for state in common])
        self.first = np.append(self.chains[0].first, 0) @ self.places[0]
        if schedule.periodic:
            self.first = np.append(stationary(self.matrix(self.durations.sum())[:-1, :-1]), 0)

    def generators(self, *event):
        return [
            x.T @ (c.until(*event) if event else c.generator()) @ x
            for c, x in zip(self.chains, self.places, strict=True)
        ]

    def matrix(self, t, *event):
        whole = int(np.ceil(t / self.durations.sum()) - 1)
        P = (
            np.linalg.matrix_power(self.matrix(self.durations.sum(), *event), whole)
            if whole > 0
            else np.eye(len(self.first))
        )
        spans = np.clip(
            t - whole * self.durations.sum() - np.cumsum(self.durations) + self.durations, 0, self.durations
        )
        for Q, span in zip(self.generators(*event), spans * (t > 0), strict=True):
            P = P @ exponential(Q, span)[0]
        return P

    def masses(self, times):
        return [np.bincount(self.lengths, (self.first @ self.matrix(t))[:-1]) for t in times]

    def cdf(self, times, *event):
        is_full = np.append(self.lengths == self.lengths.max(), False) & (event[0] == "overflow")
        return [self.first @ is_full + (self.first * ~is_full) @ self.matrix(t, *event)[:, -1] for t in times]

    def by_slot(self, read):
        p, found = self.first, []
        for chain, place, Q, t in zip(self.chains, self.places, self.generators(), self.durations, strict=True):
            P, time = exponential(Q, t)
            found.append(read(chain, (place @ (p @ time))[:-1]))
            p = p @ P
        return found

    def share(self, event, of=None):
        return self.by_slot(lambda chain, time: time @ chain.counting(event, of) / (time @ chain.offered(of)))
