"""Any number of exponential servers in series, by decomposition. `nodes` has the equations."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from ..distributions.arguments import MAX_LOAD
from ..models.arrivals.markovian import BMAP, MAP, Poisson
from ..models.arrivals.process import ArrivalProcess
from ..models.arrivals.superposition import superpose
from ..models.base import checked, require_type
from ..models.queue import Queue
from ..models.service.phase_type import Exponential
from ..numerics import checks
from ..numerics.compiling import tuned_jit
from ..numerics.counting import Series
from ..numerics.frozen import Frozen
from . import nodes
from .nodes import Family, IsMap, Lengths, OnPeriod, require_choices

MAX_NODE_PHASES = 1024

CrossTraffic = Mapping[int, ArrivalProcess] | Sequence[ArrivalProcess | None]
# D0 and D1 of each server's output, from the first that is not Poisson.
Outputs = list[Series] | Float[Array, "servers 2 phases phases"]

MAX_SERVERS = 100_000


class Tandem(Frozen):
    """The approximate steady state of servers in series. Lengths count the packet in service.

    >>> path = mj.tandem(mj.Poisson(0.5), [1.0, 2.5])
    >>> isinstance(path, mj.Tandem), path.load().tolist(), float(path.end_to_end_delay())
    (True, [0.5, 0.2], 2.5)
    >>> print(path.mean(), path.var(), path.delay())
    [1.   0.25] [2.     0.3125] [2.  0.5]
    """

    arrivals: ArrivalProcess
    service_rates: Float[Array, " servers"]
    cross_traffic: dict[int, ArrivalProcess]
    _flows: Float[Array, " servers"]
    _lengths: Lengths
    _outputs: Outputs

    def mean(self) -> Float[Array, " servers"]:
        """The mean number of packets at each server, cross traffic included."""
        return self._lengths.mean

    def var(self) -> Float[Array, " servers"]:
        """The variance of the number of packets at each server. Decomposition knows no covariances."""
        return self._lengths.var

    def std(self) -> Float[Array, " servers"]:
        """The standard deviation of the number of packets at each server."""
        return jnp.sqrt(self.var())

    def load(self) -> Float[Array, " servers"]:
        """The packet rate at each server over its service rate."""
        return self._flows / self.service_rates

    def delay(self) -> Float[Array, " servers"]:
        """The mean time that a packet of `arrivals` spends at each server, its service included."""
        return self._lengths.delay

    def end_to_end_delay(self) -> Float[Array, ""]:
        """The mean time from the arrival of a packet of `arrivals` until it leaves the last server."""
        return self.delay().sum()

    def queue(self, node: int) -> Queue:
        """The unlimited queue that stands for a server, counted from 0, to hand to `queue_length` and the like.

        >>> print(mj.tandem(mj.Poisson(0.5), [1.0, 2.5]).queue(1).load())
        0.2
        """
        servers = len(self.service_rates)
        index = checks.whole_number("node", node, -servers, servers - 1) % servers
        first = _poisson_servers(self.arrivals, self.cross_traffic, servers)
        if index == 0:
            upstream = self.arrivals
        else:
            upstream = Poisson(self._flows[index - 1]) if index <= first else MAP(*self._outputs[index - first - 1])
        source = superpose(upstream, self.cross_traffic[index]) if index in self.cross_traffic else upstream
        return Queue(source, Exponential(self.service_rates[index]))


def tandem(
    arrivals: ArrivalProcess,
    service_rates: checks.Numbers,
    *,
    cross_traffic: CrossTraffic | None = None,
    family: Family = "map",
    on: OnPeriod = "hyp2",
    busy_buffer: int | None = None,
) -> Tandem:
    """The mean lengths and delays at exponential servers in series with unlimited buffers, approximately.

    Each server is solved as a queue on its own, and `output_model` of that queue feeds the next. The first server
    is exact, and so is every server that only `Poisson` sources reach, since their output is Poisson again.
    The others are approximate: compare `exact_tandem`. The time is linear in the number of servers.

    Args:
        arrivals: the traffic that enters at the first server.
        service_rates: one rate for each server, above the packet rate that reaches it.
        cross_traffic: independent sources that join at a server and stay to the end: a dict from the server's
            index, counted from 0, to a source, or a list with a source or None for each server.
        family, on: the output model, as in `output_model`.
        busy_buffer: with `on="exact"`, the queue length at which busy periods are cut off. Each server then
            multiplies the phases by about this number, so that model suits two or three servers.

    >>> print(mj.tandem(mj.one_burst(rate=0.45, burstiness=0.5, off_mean=5.0), [1.0, 0.8]).mean().round(4))
    [1.3141 2.2627]
    """
    require_arrivals("arrivals", arrivals)
    require_choices(family, on)
    rates = checked_rates(service_rates)
    joining = _checked_cross_traffic(cross_traffic, len(rates))
    if (on == "exact") != (busy_buffer is not None):
        raise ValueError('busy_buffer, the queue length at which busy periods are cut off, goes with on="exact".')
    cut = None if busy_buffer is None else checks.whole_number("busy_buffer", busy_buffer, 1)
    _require_size(arrivals, joining, len(rates), on, cut)

    flows, loads = _flows(arrivals, joining, rates)

    def unstable() -> str:
        for source in arrivals, *joining.values():
            checked(source)
        node = int(np.argmin(np.asarray(loads) < MAX_LOAD))
        return (
            f"The server at node {node} (counted from 0) is unstable: packets reach it at the rate {flows[node]:.6g}, "
            f"but service_rates[{node}] is {rates[node]:.6g}, a load of {loads[node]:.6g}. Raise it, or send less."
        )

    rates, flows = checks.guard((rates, flows), (loads < MAX_LOAD).all(), unstable)
    lengths, outputs = _solve(arrivals, joining, rates, flows, family == "map", on, cut)
    failure = "The time scales of arrivals and service_rates lie too many orders of magnitude apart."
    checks.answered(lengths, failure)
    return Tandem(arrivals, jnp.asarray(rates), joining, flows, lengths, outputs)


def _checked_cross_traffic(given: object, servers: int) -> dict[int, ArrivalProcess]:
    if given is None:
        return {}
    if isinstance(given, Sequence):
        if len(given) != servers:
            raise ValueError(f"cross_traffic must list a source or None for each of the {servers} servers.")
        given = dict(enumerate(given))
    if not isinstance(given, Mapping):
        raise TypeError(f"cross_traffic must be a dict such as {{1: source}} or a list, not {type(given).__name__}.")
    joining = {}
    for node, source in given.items():
        if source is not None:
            require_arrivals(f"cross_traffic[{node!r}]", source)
            joining[checks.whole_number("A node of cross_traffic", node, 0, servers - 1)] = source
    return dict(sorted(joining.items()))


def _poisson_servers(arrivals: ArrivalProcess, joining: dict[int, ArrivalProcess], servers: int) -> int:
    """How many servers come before the first that a source other than a Poisson process reaches."""
    sources = [(0, arrivals), *joining.items()]
    return min((node for node, source in sources if source.phases > 1 or source.max_batch > 1), default=servers)


def _require_size(
    arrivals: ArrivalProcess, joining: dict[int, ArrivalProcess], servers: int, on: OnPeriod, cut: int | None
) -> None:
    phases = arrivals.phases
    for node in range(_poisson_servers(arrivals, joining, servers), servers):
        phases *= joining[node].phases if node in joining else 1
        if phases > MAX_NODE_PHASES:
            raise ValueError(
                f"The traffic at node {node} would have {phases:,} phases, past the limit of {MAX_NODE_PHASES:,}. "
                + ("Use sources with fewer phases." if cut is None else 'Lower busy_buffer, or use on="hyp2".')
            )
        phases = 1 + phases * cut if cut else nodes.fitted_phases(on)


@jax.jit
def _flows(arrivals: ArrivalProcess, joining: dict[int, ArrivalProcess], rates: Array) -> tuple[Array, Array]:
    """The packet rate and the load at each server."""
    entering = jnp.stack([source.rate() for source in (arrivals, *joining.values())])
    flows = jnp.cumsum(jnp.zeros(len(rates)).at[np.array([0, *joining])].add(entering))
    return flows, flows / rates


@tuned_jit(5, 6)
def _solve(
    arrivals: ArrivalProcess,
    joining: dict[int, ArrivalProcess],
    rates: Array,
    flows: Array,
    is_map: IsMap,
    on: OnPeriod,
    cut: int | None,
) -> tuple[Lengths, Outputs]:
    servers = len(rates)
    first = _poisson_servers(arrivals, joining, servers)
    parts = [nodes.poisson_nodes(flows[:first], rates[:first])]
    cross = {node: checked(source).D for node, source in joining.items() if node >= first}
    upstream = (Poisson(flows[first - 1]) if first else checked(arrivals)).D
    outputs: Outputs
    if cut is None and first < servers - 1:
        later = {node - first: D for node, D in cross.items()}
        lengths, outputs = nodes.fitted_nodes(upstream, later, rates[first:], is_map, on)
        parts.append(lengths)
    else:
        outputs = []
        for node in range(first, servers):
            lengths, state, _ = nodes.solve_node(upstream, cross.get(node, jnp.asarray(nodes.SILENCE)), rates[node])
            parts.append(lengths)
            if node < servers - 1:
                cut_off = Queue(BMAP(state.D), state.service, cut)
                upstream = nodes.exact_output(cut_off, rates[node], state.load, is_map)
                outputs.append(upstream)
    lengths = jax.tree.map(lambda *columns: jnp.hstack(columns), *parts)
    return jax.tree.map(lambda x: checks.poison(x, ~jnp.isnan(jnp.stack(lengths)).any()), lengths), outputs


def require_arrivals(name: str, source: object) -> None:
    require_type(name, source, ArrivalProcess, "an arrival model, such as Poisson or one_burst")


def checked_rates(service_rates: checks.Numbers) -> Float[Array, " servers"]:
    rates = checks.real_array("service_rates", service_rates, 1)
    if not 1 <= len(rates) <= MAX_SERVERS:
        raise ValueError(f"service_rates must hold from 1 to {MAX_SERVERS:,} rates, but has {len(rates):,}.")
    ok = (rates > 0) & (rates < np.inf)
    return checks.guard(rates, ok.all(), lambda: f"service_rates[{np.argmin(ok)}] must be positive and finite.")
