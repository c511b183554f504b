"""`sensitivity` differentiates by the args that are named, and by no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxmc
from jaxmc import mcmc

KEY, OPTIONS = jax.random.key(0), {"kernel": mcmc.MALA(1.0), "num_warmup": 0}


def logdensity(x, scale, prior, count, edge):
    """N(mean + shift, scale²), but for an edge so far out that it hardly matters."""
    centre = prior["mean"] + prior["shift"].sum()
    return jnp.where(x > edge, -0.5 * count * ((x - centre) / scale) ** 2, -jnp.inf)


@pytest.fixture(scope="module")
def result():
    target = jaxmc.Target(logdensity, 1.0, {"mean": 1.0, "shift": np.zeros(2)}, 1, -2.0)
    return jaxmc.sample(KEY, target, 1.0, num_draws=4000, **OPTIONS)


def exact(power, scale=0, shift=0):
    """The derivative of a moment in this direction."""

    def moment(step):
        mean, sd = 1 + step * shift, 1 + step * scale
        return stats.truncnorm((-2 - mean) / sd, np.inf, mean, sd).moment(power)

    return (moment(1e-4) - moment(-1e-4)) / 2e-4


def test_the_names_are_those_of_the_signature_and_of_dicts(result):
    slope = jaxmc.sensitivity(lambda x: [x, x**2], result, wrt=["shift", "scale"])
    truths = [{"scale": exact(power, scale=1), "shift": exact(power, shift=1)} for power in (1, 2)]
    errors = jax.tree.map(lambda a, b, c: (a - b) / c, slope.value, truths, slope.stderr)
    assert all(np.all(abs(x) < 4) for x in jax.tree.leaves(errors))
    assert slope.value[0]["shift"].shape == (2,)
    assert slope.status == jaxmc.Status.OK  # the edge stays where it is
    whole = jaxmc.sensitivity(lambda x: x, result, wrt="prior")
    assert list(whole.value["prior"]) == ["mean", "shift"]


def test_a_named_edge_is_still_found(result):
    with pytest.warns(jaxmc.SamplingWarning, match="moves an edge"):
        jaxmc.sensitivity(lambda x: x, result, wrt="edge")


def test_an_f_of_the_args_keeps_its_own_share(result):
    slope = jaxmc.sensitivity(lambda x, scale, *_: scale * x, result, wrt="scale")
    truth = stats.truncnorm(-3, np.inf, 1).mean() + exact(1, scale=1)
    assert abs(slope.value["scale"] - truth) < 4 * slope.stderr["scale"]


@pytest.mark.parametrize(
    ("wrt", "error", "message"),
    [
        (
            "x",
            ValueError,
            r"names are \['mean', 'shift', 'scale', 'prior', 'count', 'edge'\]",
        ),
        ("count", ValueError, "count holds no floats"),
        (0, TypeError, "name of an argument"),
        ([], TypeError, "name of an argument"),
    ],
)
def test_bad_names(result, wrt, error, message):
    with pytest.raises(error, match=message):
        jaxmc.sensitivity(lambda x: x, result, wrt=wrt)


def test_a_numpyro_model_gives_its_own_names():
    numpyro = pytest.importorskip("numpyro")

    def model(mean, unused=0.0, scale=2.0):
        numpyro.sample("x", numpyro.distributions.Normal(mean, scale))

    result = jaxmc.sample(KEY, *jaxmc.interop.from_numpyro(model, 1.0, scale=1.0), **OPTIONS)
    slope = jaxmc.sensitivity(lambda p: p["x"] ** 2, result, wrt=("mean", "scale"))
    assert all(abs(slope.value[x] - 2) < 4 * slope.stderr[x] + 1e-3 for x in ("mean", "scale"))
    with pytest.raises(ValueError, match="must name one"):
        jaxmc.sensitivity(lambda p: p["x"], result, wrt="unused")
