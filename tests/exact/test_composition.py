import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from jax.scipy.special import ndtri
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxmc import exact
from tests.exact.laws import KEY, N, follows
from tests.tracing import count_trace

NORMAL = exact.Inversion(ndtri, log_prob=jax.scipy.stats.norm.logpdf)
DISC = exact.Ball(2)


def test_a_lognormal_by_change_of_variables():
    law, x = exact.Transformed(NORMAL, jnp.exp, inverse=jnp.log), np.array([-1, 0, 0.1, 1, 30])
    assert follows(law.sample(KEY, N), stats.lognorm(1).cdf)
    assert_allclose(law.log_prob(x), stats.lognorm(1).logpdf(x), rtol=1e-5)


def test_polar_coordinates_as_a_pytree():
    law = exact.Transformed(
        DISC,
        lambda x: {"radius": jnp.hypot(*x), "angle": jnp.arctan2(x[1], x[0])},
        inverse=lambda p: p["radius"] * jnp.stack([jnp.cos(p["angle"]), jnp.sin(p["angle"])]),
    )
    points = {"radius": np.array([0.5, 2, -0.5, 0.5]), "angle": np.array([1, 1, 1, 4])}
    assert_allclose(np.exp(law.log_prob(points)), [0.5 / np.pi, 0, 0, 0], rtol=1e-5)


def test_a_curve_has_a_density_per_unit_length():
    law = exact.Transformed(NORMAL, lambda x: jnp.stack([x, x**2]), inverse=lambda y: y[0])
    expected = [stats.norm.logpdf(1) - np.log(5) / 2, -np.inf]
    assert_allclose(law.log_prob([[1, 1], [1, 2]]), expected, rtol=1e-5)


def test_a_discrete_law_takes_no_jacobian():
    law = exact.Affine(exact.Categorical(np.log([1, 3])), 10, 1)
    assert_allclose(np.exp(law.log_prob([1, 11, 12, 21])), [0.25, 0.75, 0, 0], rtol=1e-5)


@pytest.mark.parametrize("rows", [2, 3])
def test_affine_images_of_a_normal(rows):
    matrix, shift = np.array([[2, 1], [-1, 0.5], [3, 1]])[:rows], np.arange(rows)
    law = exact.Affine(dist.Normal(np.zeros(2), 1), matrix, shift)
    truth = stats.multivariate_normal(shift, matrix @ matrix.T, allow_singular=True)
    points = shift + np.array([[0.3, 1], [-2, 0.1]]) @ matrix.T
    assert_allclose(law.log_prob(points), truth.logpdf(points), rtol=1e-5)


def test_a_mixture_of_our_law_and_numpyros():
    law = exact.Mixture(np.log([1, 3]), [exact.Affine(NORMAL, 0.5, -2.0), dist.Exponential(2.0)])
    first, second, x = stats.norm(-2, 0.5), stats.expon(scale=0.5), np.array([-3, -0.5, 1])
    draws = law.sample(KEY, N)
    assert follows(draws, lambda x: first.cdf(x) / 4 + 3 * second.cdf(x) / 4)
    assert not follows(draws, lambda x: 0.3 * first.cdf(x) + 0.7 * second.cdf(x))
    assert_allclose(np.exp(law.log_prob(x)), first.pdf(x) / 4 + 3 * second.pdf(x) / 4, rtol=1e-5)


def test_mixture_draws_are_differentiable_in_components_but_not_in_weights():
    def mean(log_weights, shift):
        law = exact.Mixture(log_weights, [NORMAL, exact.Affine(NORMAL, 1.0, shift)])
        return law.sample(KEY, N).mean()

    log_weights = np.log([1.0, 3.0])
    assert abs(jax.jit(jax.grad(mean, 1))(log_weights, 5.0) - 0.75) < 4 * np.sqrt(3 / 16 / N)
    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jit(jax.grad(mean))(log_weights, 5.0)


def test_components_that_exclude_a_point_leave_its_gradient_finite():
    def log_prob(x, scale):
        lognormal = exact.Transformed(NORMAL, jnp.exp, inverse=jnp.log)
        root = exact.NumericalInversion(lambda x: jnp.sqrt(x / scale), low=0.0, high=scale)
        return exact.Mixture(np.zeros(3), [NORMAL, lognormal, root]).log_prob(x)

    assert_allclose(jax.jit(jax.grad(log_prob, (0, 1)))(-1.5, 2.0), [1.5, 0], rtol=1e-5)


def test_a_chain_of_conditionals():
    exponential = exact.Inversion(lambda u: -jnp.log1p(-u), log_prob=jax.scipy.stats.expon.logpdf)
    law = exact.Joint(
        exponential,
        lambda v: exact.Affine(NORMAL, jnp.sqrt(2 * v)),
        lambda v, x: exact.Affine(NORMAL, 1.0, x),
    )
    _, x, y = map(np.asarray, law.sample(KEY, N))
    assert follows(x, stats.laplace.cdf)
    assert follows(y - x, stats.norm.cdf)
    expected = [-2 + stats.norm.logpdf(1, 0, 2) + stats.norm.logpdf(3, 1), -np.inf]
    assert_allclose(law.log_prob(([2, -1], [1, 1], [3, 3])), expected, rtol=1e-5)


def test_a_derivative_through_a_discrete_stage_is_refused():
    def draw(log_weights):
        law = exact.Joint(exact.Categorical(log_weights), lambda k: exact.Affine(NORMAL, 1.0, k))
        return law.sample(KEY)[1]

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jit(jax.grad(draw))(np.zeros(2))


def test_keys_shapes_and_traces():
    traces = []

    def stretch(x, scale):
        count_trace(traces)
        return {"a": scale * x, "b": x[0]}

    draws = exact.Transformed(DISC, stretch, 2.0).sample(KEY, (2, 3))
    assert (draws["a"].shape, draws["b"].shape) == ((2, 3, 2), (2, 3))
    count = len(traces)
    again = exact.Transformed(DISC, stretch, 3.0).sample(jax.random.PRNGKey(0), (2, 3))
    assert_array_equal(again["b"], draws["b"])
    assert len(traces) == count


def test_no_key_is_reused():
    inner = exact.AcceptReject(lambda x: -(x**2), dist.Cauchy(), 2.0)
    law = exact.Joint(exact.Mixture([0.0, 0.0], [dist.Normal(), inner]), dist.Normal)
    with jax.debug_key_reuse(True):
        first, second = map(np.asarray, law.sample(jax.random.key(1), 2000))
    assert abs(np.corrcoef(first, second - first)[0, 1]) < 4 / np.sqrt(2000)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_draws_keep_the_float_type_of_the_parameters_under_x64(x64, dtype):
    one, disc = np.ones((), dtype), exact.Ball(2, dtype=dtype)

    def draw_and_evaluate():
        uniform = exact.NumericalInversion(jnp.divide, one, low=0.0, high=1.0)
        law = exact.Joint(
            exact.Truncated(uniform, 0.5),
            exact.Inversion(jnp.multiply, one),
            exact.MultivariateNormal(0.0, np.eye(2, dtype=dtype)),
            exact.Mixture(np.zeros(2, dtype), [disc, exact.Affine(disc, 2.0)]),
            exact.AcceptReject(jnp.sum, disc, 3.0, log_normalizer=1.0),
            exact.Transformed(disc, jnp.exp, inverse=jnp.log),
        )
        draws = law.sample(KEY, 3)
        return draws, law.log_prob(draws)

    assert {leaf.dtype for leaf in jax.tree.leaves(jax.eval_shape(draw_and_evaluate))} == {
        np.dtype(dtype)
    }


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: DISC.sample(0), TypeError, "jax.random.key"),
        (lambda: DISC.sample(KEY, -1), ValueError, "shape"),
        (lambda: DISC.sample(KEY, 2.5), ValueError, "shape"),
        (lambda: exact.Ball(10**6).sample(KEY, 10**8), ValueError, "GB"),
        (lambda: DISC.log_prob(np.zeros(3)), ValueError, "a draw has shape"),
        (lambda: exact.Transformed(NORMAL, jnp.exp).log_prob(1.0), TypeError, "inverse"),
        (lambda: exact.Transformed(NORMAL, jnp.square, inverse=jnp.sqrt), ValueError, "undo"),
        (lambda: exact.Affine(exact.Sphere(2), 2.0).log_prob([2, 0]), TypeError, "surface"),
        (lambda: exact.Affine(DISC, np.ones((2, 2))).log_prob([0, 0]), ValueError, "one to one"),
        (lambda: exact.Affine(DISC, np.ones((2, 3))), ValueError, "scale has shape"),
        (lambda: exact.Mixture([0, 0], [DISC]), ValueError, "one for each"),
        (lambda: exact.Mixture([0, 0], [DISC, NORMAL]), ValueError, "draw alike"),
        (lambda: exact.Joint(DISC, lambda x: x).sample(KEY), TypeError, "stages\\[1\\]"),
    ],
)
def test_bad_input_is_named(call, error, message):
    with pytest.raises(error, match=message):
        call()
