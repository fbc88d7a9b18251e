"""Unlimited buffers, fluid queues and effective bandwidth."""

import jax.numpy as jnp

import mmjax as mj


def switching(x):
    return jnp.array([[-x[0], x[0]], [1.0, -1.0]])


def voice(x):
    return mj.MMRP(switching(x), [0.0, 1.0])


def constant_service(x):
    return mj.Queue(mj.MMPP(switching(x), [0.3, 1.5]), mj.Deterministic(x[1]))


CASES = {
    "effective bandwidth": (lambda x: mj.effective_bandwidth(voice(x), x[1], 1e-6), [0.4, 10.0]),
    "fluid level": (lambda x: mj.fluid_level(mj.FluidQueue(voice(x), x[1])).mean(), [0.4, 0.5]),
    "unlimited wait": (lambda x: mj.waiting_time(constant_service(x)).mean(), [0.4, 1.0]),
}
