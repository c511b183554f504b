"""nutpie and walnutpie on the eight small posteriors, compiled by PyMC's Numba back end.

Each model is the log density of `benchmarks.posteriors` on the same vector, written in PyTensor.
"""

import ctypes
import os
import tempfile
import time

import numpy as np

from benchmarks import posteriors

# PyTensor reads this on import. With its usual cache, a first call would not compile.
_SCRATCH = tempfile.TemporaryDirectory()
os.environ["PYTENSOR_FLAGS"] = f"base_compiledir={_SCRATCH.name}"

import nutpie  # noqa: E402
import pymc as pm  # noqa: E402
import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402
import walnutpie  # noqa: E402
from walnutpie._ffi import logp_cfunc_type  # noqa: E402


def normal(x, mean, sd):
    return pt.sum(-0.5 * ((x - mean) / sd) ** 2 - pt.log(sd))


def student(x, dof, mean, scale):
    return -(dof + 1) / 2 * pt.log1p(((x - mean) / scale) ** 2 / dof)


def log_sigmoid(v):
    return -pt.softplus(-v)


def log_unit_jacobian(v):
    return log_sigmoid(v) + log_sigmoid(-v)


def eight_schools(v, data):
    z, mu, tau = v[:8], v[8], pt.exp(v[9])
    prior = normal(z, 0.0, 1.0) + normal(mu, 0.0, 5.0) + student(tau, 1, 0.0, 5.0) + v[9]
    return prior + normal(data["y"], mu + tau * z, data["sigma"])


def ark(v, data):
    order, y, sigma = int(data["K"]), data["y"], pt.exp(v[-1])
    lags = np.stack([y[order - k : -k] for k in range(1, order + 1)], axis=1)
    prior = normal(v[:-1], 0.0, 10.0) + student(sigma, 1, 0.0, 2.5) + v[-1]
    return prior + normal(y[order:], v[0] + pt.dot(lags, v[1:-1]), sigma)


def garch(v, data):
    y, alpha1, first = (
        data["y"],
        pt.sigmoid(v[2]),
        pt.constant(data["sigma1"] ** 2, dtype="float64"),
    )
    later = pytensor.scan(
        lambda shock, variance, beta1: shock + beta1 * variance,
        sequences=pt.exp(v[1]) + alpha1 * (y[:-1] - v[0]) ** 2,
        outputs_info=first,
        non_sequences=(1 - alpha1) * pt.sigmoid(v[3]),
        return_updates=False,
    )
    jacobian = v[1] + log_unit_jacobian(v[2]) + log_sigmoid(-v[2]) + log_unit_jacobian(v[3])
    return jacobian + normal(y, v[0], pt.sqrt(pt.concatenate([first[None], later])))


def diamonds(v, data):
    x, sigma = data["X"][:, 1:] - data["X"][:, 1:].mean(0), pt.exp(v[-1])
    prior = normal(v[:-2], 0.0, 1.0) + student(v[-2], 3, 8.0, 10.0)
    prior += student(sigma, 3, 0.0, 10.0) + v[-1]
    return prior + normal(data["Y"], v[-2] + pt.dot(x, v[:-2]), sigma)


def kidiq(v, data):
    school, iq = data["mom_hs"], data["mom_iq"]
    mean, sigma = v[0] + v[1] * school + v[2] * iq + v[3] * (school * iq), pt.exp(v[4])
    return student(sigma, 1, 0.0, 2.5) + v[4] + normal(data["kid_score"], mean, sigma)


def mixture(v, data):
    values = pt.stack([v[0], v[0] + pt.exp(v[1]), pt.exp(v[2]), pt.exp(v[3])])
    first = log_sigmoid(v[4]) - v[2] - 0.5 * ((data["y"] - values[0]) / values[2]) ** 2
    second = log_sigmoid(-v[4]) - v[3] - 0.5 * ((data["y"] - values[1]) / values[3]) ** 2
    prior = normal(values, 0.0, 2.0) + 5 * log_unit_jacobian(v[4]) + pt.sum(v[1:4])
    return prior + pt.sum(pt.logaddexp(first, second))


def gp_poisson(v, data):
    squared_distance = (data["x"][:, None] - data["x"]) ** 2
    covariance = pt.exp(2 * v[1] - squared_distance / (2 * pt.exp(2 * v[0])))
    f = pt.linalg.cholesky(covariance + 1e-10 * np.eye(len(data["x"]))) @ v[2:]
    prior = 25 * v[0] - 4 * pt.exp(v[0]) + normal(pt.exp(v[1]), 0.0, 2.0) + v[1]
    return prior + normal(v[2:], 0.0, 1.0) + pt.sum(f * data["k"] - pt.exp(f))


def sblrc(v, data):
    sigma = pt.exp(v[-1])
    prior = normal(v[:-1], 0.0, 10.0) + normal(sigma, 0.0, 10.0) + v[-1]
    return prior + normal(data["y"], pt.dot(data["X"], v[:-1]), sigma)


def compile_model(name, posteriordb, dim):
    density = globals()[posteriors.POSTERIORDB[name][0].__name__]
    with pm.Model() as model:
        vector = pm.Flat("vector", shape=dim)
        pm.Potential("density", density(vector, posteriors.data_of(name, posteriordb)))
    return nutpie.compile_pymc_model(model)


class Nutpie:
    """It chooses its own length of warm-up, and its own starts, which are uniform on [−1, 1]."""

    def __init__(self, name, posteriordb, adaptation):
        self._model, self._adaptation = (name, posteriordb), adaptation

    def run(self, seed, starts):
        began = time.perf_counter()
        if seed == 0:
            self._compiled = compile_model(*self._model, starts.shape[1])
        options = {"chains": len(starts), "cores": os.cpu_count(), "seed": seed + 1}
        options |= {"adaptation": self._adaptation, "progress_bar": False, "save_warmup": False}
        trace = nutpie.sample(self._compiled, **options)
        first_call, began = time.perf_counter() - began, time.perf_counter()
        nutpie.sample(self._compiled, return_raw_trace=True, **options)  # with no ArviZ to build
        costs = {"first_call": first_call, "seconds": time.perf_counter() - began}
        return trace.posterior["vector"].values, costs


class Walnutpie:
    """It calls the gradient that nutpie compiled, and ends its warm-up when it sees fit."""

    def __init__(self, name, posteriordb, max_doublings):
        self._model, self._max_doublings = (name, posteriordb), max_doublings

    def run(self, seed, starts):
        def sample():
            return walnutpie.walnuts_pyfunc(
                (self._function, ctypes.c_void_p(self._compiled.user_data.ctypes.data)),
                inits=starts,
                min_sampling_iter=1000,
                max_trajectory_doublings=self._max_doublings,
            )

        began = time.perf_counter()
        if seed == 0:
            self._compiled = compile_model(*self._model, starts.shape[1])
            self._function = logp_cfunc_type(self._compiled.compiled_logp_func.address)
        sample()
        first_call, began = time.perf_counter() - began, time.perf_counter()
        draws = np.array(sample())
        return draws, {"first_call": first_call, "seconds": time.perf_counter() - began}
