"""The kernels launched for each level of the scan, counted in the compiled program. On a GPU each is a launch."""

import re

import jax
import peers
from harness import IP_TRAFFIC, figure, loss, mean_time, service_times, table

_FREE = {"parameter", "constant", "tuple", "get-tuple-element", "bitcast", "opt-barrier"}
_INSTRUCTION = re.compile(r"^\s+(?:ROOT )?\S+ = .*? ([a-z][a-z-]*)\(")


def kernels() -> str:
    """Kernels for each level, in the program compiled for 32 IP models on this device"""
    jobs = {
        "Mean time to overflow": lambda top: jax.jit(jax.vmap(lambda d: mean_time(d, range(2, top + 1)))),
        "Loss ratio": lambda top: jax.jit(jax.vmap(lambda d: loss(d, top))),
        "`plain.py`, where each LAPACK call is one kernel": lambda top: peers.plain_jax(IP_TRAFFIC, top),
    }
    times, rows = service_times(32), []
    for name, job in jobs.items():
        few, many = (launches(job(top).lower(times).compile().as_text()) for top in (200, 400))
        rows.append([name, figure((many - few) / 200)])
    return table(["Job", "Kernels a level"], rows)


def launches(hlo: str) -> int:
    """The kernels that one run of this HLO module launches.

    A loop counts its body once for each trip, or once if the compiler does not know how many; a branch counts its
    longest arm.
    """
    bodies = {
        "ENTRY" if entry else name: body.splitlines()
        for entry, name, body in re.findall(
            r"^(ENTRY )?%?([\w.-]+) \([^\n]*\{\n(.*?)^\}", hlo, re.MULTILINE | re.DOTALL
        )
    }

    def count(computation: str) -> int:
        return sum(of_instruction(line) for line in bodies[computation])

    def of_instruction(line: str) -> int:
        found = _INSTRUCTION.match(line)
        if not found or found[1] in _FREE:
            return 0
        if found[1] == "while":
            trips = re.search(r'"known_trip_count":\{"n":"(\d+)"', line)
            return count(re.findall(r"body=%?([\w.-]+)", line)[0]) * (int(trips[1]) if trips else 1)
        if found[1] == "conditional":
            arms = " ".join(re.findall(r"_computations?=(\{[^}]*\}|%?[\w.-]+)", line))
            return max(count(arm) for arm in re.findall(r"[\w.-]+", arms))
        if found[1] == "call" and "xla_cpu_small_call" not in line:  # a small call is compiled as one kernel
            return count(re.findall(r"to_apply=%?([\w.-]+)", line)[0])
        return 1

    return count("ENTRY")
