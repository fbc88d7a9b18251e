import jax.numpy as jnp

import fitting
import mmjax as mj


def likelihoods(x):
    model = mj.MMPP([[-0.1, 0.1], [0.3, -0.3]], x)
    return fitting.log_likelihood(model, [0.2, 1.5, 0.0]) + fitting.count_log_likelihood(model, [0, 3, 1], 2.0)


def sizes(x):
    arrivals, service = mj.Poisson(x[0]), mj.Exponential(1.0)
    buffer = fitting.size_buffer(arrivals, service, loss_ratio=x[1], max_buffer=8)
    return jnp.stack([buffer.relaxed, fitting.size_link(arrivals, service, 4, loss_ratio=x[1]).speed])


CASES = {
    "log_likelihood and count_log_likelihood": (likelihoods, [0.5, 2.0]),
    "size_buffer and size_link": (sizes, [0.5, 0.02]),
}
