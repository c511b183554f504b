"""The NumPyro bridge, against NumPyro's own potential and a conjugate posterior."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer import util
from numpyro.infer.reparam import LocScaleReparam

from jaxmc import interop
from tests.contract import quick_jit
from tests.interop.runs import COUNTS, MEANS, model, nuts_result

Y = np.array([0.3, -1.2, 0.8], np.float32)


def fixed_supports(y):
    scale = numpyro.sample("scale", dist.HalfCauchy(1.0))
    factor = numpyro.sample("factor", dist.LKJCholesky(3))
    numpyro.sample("box", dist.Uniform(-np.ones(2), 3.0))
    with numpyro.handlers.reparam(config={"loc": LocScaleReparam(0)}):
        loc = numpyro.sample("loc", dist.Normal(0.0, scale))
    numpyro.sample("y", dist.MultivariateNormal(loc, scale_tril=factor), obs=y)


def moving_supports(y):
    top = numpyro.sample("top", dist.Pareto(y.max(), 2.0))

    def step(level, observed):
        level = numpyro.sample("level", dist.Uniform(level - top, top))
        numpyro.sample("y", dist.Normal(level), obs=observed)
        return level, None

    scan(step, 0.0, y)


@pytest.mark.parametrize("example", [fixed_supports, moving_supports])
def test_the_density_and_the_maps_equal_numpyros(example):
    target, position = interop.from_numpyro(example, Y)
    rng = np.random.default_rng(0)
    shapes = jax.eval_shape(target.unconstrain, position)
    free = jax.tree.map(lambda x: rng.normal(size=x.shape).astype(x.dtype), shapes)

    @quick_jit
    def both(target, free):
        point, (y,) = target.constrain(free), target.args
        ours = target.unconstrained()(free), target.sites(point), target.unconstrain(point)
        sites = util.constrain_fn(example, (y,), {}, free, return_deterministic=True)
        return ours, (-util.potential_energy(example, (y,), {}, free), sites, free)

    # New data must move the supports that depend on them.
    ours, theirs = both(target.replace(args=(2 * Y,)), free)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-5), ours, theirs)
    expected = {"scale", "factor", "box"} if example is fixed_supports else set()
    assert set(target.constraints) == expected


def test_draws_are_named_constrained_and_right():
    result = nuts_result()
    estimate = result.estimate()
    assert set(result.draws) == set(MEANS) and result.warnings == ()
    assert np.all((result.draws["part"] > 0) & (result.draws["rest"] > 0))
    for name, mean in MEANS.items():
        assert np.all(abs(estimate.value[name] - mean) < 4 * estimate.stderr[name])
    # Without its Jacobian, the rate would have this mean.
    assert abs(estimate.value["rate"] - 11 / 5) > 4 * estimate.stderr["rate"]


def test_data_are_differentiable_leaves_and_a_moving_support_is_a_wall():
    target, position = interop.from_numpyro(model, 1.0, 4, counts=COUNTS)
    assert target.args[:2] == (1.0, None) and target.args[2]["counts"] is COUNTS
    traces = []

    @quick_jit
    def evaluate(target, position):
        traces.append(1)
        rest = target.args[1:]
        return jax.value_and_grad(lambda b: target.replace(args=(b, *rest))(position))(
            target.args[0]
        )

    assert evaluate(target, position)[1] == pytest.approx(2 / 1.0 - 1)
    other, _ = interop.from_numpyro(model, 4.0, 4, counts=COUNTS + 1)
    assert evaluate(other, position)[1] == pytest.approx(2 / 4.0 - 1)
    assert evaluate(target, position | {"part": 3 * position["part"]})[0] == -np.inf
    assert len(traces) == 1
    with pytest.raises(ValueError, match="exactly the latent sites"):
        target({"rate": 1.0, "shares": position["shares"]})


def test_data_that_the_model_inspects_are_fixed():
    def grouped(group, scale):
        with numpyro.plate("groups", len(np.unique(group))):
            numpyro.sample("effect", dist.Normal(0.0, scale))

    target, position = interop.from_numpyro(grouped, np.array([0, 1, 1, 2]), 2.0)
    assert target.args == (None, 2.0) and position["effect"].shape == (3,)
    assert target.constraints is None
    target, _ = interop.from_numpyro(grouped, np.array([0.0, 1.0]), 2.0)
    assert target.args == (None, None)


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


def test_supports_still_move_when_the_log_density_is_wrapped():
    """As it is for a model that closes over a traced value."""
    target, position = interop.from_numpyro(moving_supports, Y)
    wrapped = target.replace(logdensity=jax.tree_util.Partial(target.logdensity))
    free = jax.tree.map(jnp.ones_like, position)
    jax.tree.map(np.testing.assert_allclose, wrapped.constrain(free), target.constrain(free))


@pytest.mark.parametrize(
    ("example", "message"),
    [
        (lambda: model(1.0, 4), "'counts' is discrete"),
        (subsampled, "'rows' subsamples"),
        (lambda: numpyro.sample("y", dist.Normal(), obs=jnp.ones(())), "no latent"),
        (model, "prior_rate"),
        (None, "must be a function"),
    ],
)
def test_bad_models(example, message):
    with pytest.raises((ValueError, TypeError), match=message):
        interop.from_numpyro(example)
