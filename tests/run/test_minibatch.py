import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxmc
from jaxmc import Minibatch, SamplingWarning, Status, mcmc
from jaxmc.adapt import anchoring

KEY = jax.random.key(0)
# Sorted, and no whole number of blocks.
COUNTS = np.sort(np.random.default_rng(0).poisson(3.0, 20_001)).astype(np.float32)
POSITIVE = {"rate": jaxmc.constraints.Positive()}


def logprior(p):
    return jnp.log(p["rate"]) - p["rate"]


def loglikelihood(p, count):
    return count * jnp.log(p["rate"]) - p["rate"]


def poisson(counts=COUNTS, batch_size=16):
    return Minibatch(logprior, loglikelihood, counts, batch_size, constraints=POSITIVE)


def matches(draws, mean, sd):
    """Up to four standard errors, and the 3% that tuning allows."""
    z = (np.asarray(draws, float) - mean) / sd
    first, second = (jaxmc.diagnostics.mean_estimate(x) for x in (z, z**2 - 1))
    return np.all(
        (abs(first.value) < 4 * first.stderr) & (abs(second.value) < 4 * second.stderr + 0.03)
    )


def moments(counts=COUNTS):
    law = stats.gamma(2 + counts.sum(dtype=float), scale=1 / (1 + len(counts)))
    return law.mean(), law.std()


def test_the_default_finds_the_posterior_and_follows_new_data():
    counts = COUNTS.copy()
    target = poisson(counts)
    result = jaxmc.sample(KEY, target, {"rate": 100}, num_draws=4000)
    assert not result.warnings and not result.kernel.adjusted
    mean, sd = moments()
    assert matches(result.draws["rate"], mean, sd)
    assert not matches(result.draws["rate"], mean, 1.1 * sd)
    counts[:5000] += 1
    assert matches(jaxmc.sample(KEY, target, {"rate": 100}).draws["rate"], *moments(counts))


def test_a_step_reads_only_its_batches():
    shapes = []

    def spy(x, row):
        jax.debug.callback(shapes.append, row)
        return -((x - row) ** 2) / 2

    target, kernel = Minibatch(lambda x: 0.0, spy, jnp.arange(1e5), 5), mcmc.Langevin(1e-6)
    state = jax.jit(kernel.init)(KEY, target, 0.0)
    jax.block_until_ready(jax.jit(kernel.step)(KEY, target, state))
    jax.effects_barrier()
    assert len(shapes) == 3 * 5


def regression():
    rng = np.random.default_rng(1)
    x = (rng.normal(size=(20_000, 3)) + 1) * [1, 100, 0.01]
    y = x @ [1, 0.02, -300] + rng.normal(size=len(x))
    sd = np.sqrt(np.diag(np.linalg.inv(x.T @ x)))
    target = Minibatch(flat, squared_error, {"x": x, "y": y}, 2)
    return target, np.linalg.lstsq(x, y)[0], sd


def flat(_):
    return 0.0


def squared_error(b, row):
    return -((row["y"] - row["x"] @ b) ** 2) / 2


@pytest.fixture
def first_order(monkeypatch):
    """As for a model too large for a Hessian. A second order would leave this one no noise."""
    monkeypatch.setattr(anchoring, "_LARGEST_HESSIAN", 0)


@pytest.mark.slow
@pytest.mark.parametrize("kernel", [None, mcmc.Langevin(None, metric=None)])
def test_tuning_holds_the_noise_down(first_order, kernel):
    target, mean, sd = regression()
    result = jaxmc.sample(KEY, target, np.zeros(3), kernel, num_draws=4000, thin=25)
    assert result.status == Status.OK and matches(result.draws, mean, sd)


def test_inflation_is_reported(first_order):
    target, mean, sd = regression()
    x = target.args[0]["x"]
    kernel = mcmc.Underdamped(0.7, 1.0, adjusted=False, metric=np.linalg.inv(x.T @ x))
    with pytest.warns(SamplingWarning, match="Gradient noise"):
        result = jaxmc.sample(KEY, target, np.zeros(3), kernel, num_draws=10_000, num_warmup=100)
    excess = np.mean(((result.draws - mean) / sd) ** 2) - 1
    assert not matches(result.draws, mean, sd)
    assert excess / 2 < result.info.inflation.mean() < 2 * excess


@pytest.mark.slow
def test_a_hierarchy_is_anchored_outside_its_neck():
    rng, size = np.random.default_rng(2), 200
    groups = np.arange(size).repeat(100)
    y = rng.normal(0, 0.1, size)[groups] + rng.normal(size=len(groups))

    def prior(p):
        return jax.scipy.stats.norm.logpdf(p["a"], 0, p["tau"]).sum()

    def row(p, row):
        return -((row[1] - p["a"][row[0]]) ** 2) / 2

    target = Minibatch(prior, row, (groups, y), 50, constraints={"tau": POSITIVE["rate"]})
    result = jaxmc.sample(KEY, target, {"a": np.zeros(size), "tau": 1}, num_draws=4000)
    grid, means = np.linspace(0.01, 0.3, 1000), y.reshape(size, -1).mean(1, keepdims=True)
    weights = special.softmax(stats.norm.logpdf(means, 0, np.hypot(grid, 0.1)).sum(0))
    mean = weights @ grid
    assert matches(result.draws["tau"], mean, np.sqrt(weights @ (grid - mean) ** 2))


@pytest.mark.slow
def test_a_feature_that_only_a_few_rows_have():
    """Poisson counts with two rates, whose posteriors are gamma laws or nearly so."""
    rng, rare = np.random.default_rng(0), np.arange(200_000) % 50_000 == 7
    counts = rng.poisson(np.where(rare, 2.0, 1.0)).astype(np.float32)

    def loglikelihood(beta, row):
        log_rate = beta[0] + beta[1] * row[0]
        return row[1] * log_rate - jnp.exp(log_rate)

    def logprior(precision, beta):
        return -precision * beta[1] ** 2 / 2

    total = counts[rare].sum()
    mean, sd = special.digamma(total) - np.log(rare.sum()), special.polygamma(1, total) ** 0.5
    for precision in (0.01, 0.0):
        prior = jax.tree_util.Partial(logprior, precision)
        target = Minibatch(prior, loglikelihood, (rare, counts), 50)
        result = jaxmc.sample(KEY, target, np.zeros(2), num_draws=4000)
        assert result.status == Status.OK
        assert matches(result.draws.sum(-1), mean, sd)
        assert not matches(result.draws.sum(-1), np.log(total / rare.sum()), sd)  # Laplace's mean


def test_going_on_and_resuming(tmp_path):
    target, start = poisson(jnp.asarray(COUNTS)), {"rate": 1.0}
    whole = jaxmc.sample(KEY, target, start, num_draws=2000)
    first = jaxmc.sample(KEY, target, start, checkpoint=tmp_path / "run")
    assert np.allclose(
        jaxmc.sample(KEY, target, first).draws["rate"], whole.draws["rate"][:, 1000:]
    )
    resumed = jaxmc.sample(KEY, target, start, num_draws=2000, checkpoint=tmp_path / "run")
    assert np.allclose(resumed.draws["rate"], whole.draws["rate"])
    loaded = jaxmc.load(tmp_path / "run", target)
    moved = jaxmc.sample(KEY, poisson(COUNTS + 0.05), loaded, num_warmup=200)
    assert matches(moved.draws["rate"], *moments(COUNTS + 0.05))


@pytest.mark.slow
def test_under_jit_and_grad():
    def mean(pull):
        target = Minibatch(lambda x: pull * x, lambda x, y: -((x - y) ** 2) / 2, COUNTS, 8)
        result = jaxmc.sample(KEY, target, 0.0, num_warmup=400)
        return result.draws.mean(), result.status

    slope, status = jax.jit(jax.grad(mean, has_aux=True))(0.0)
    assert status == Status.OK and np.isclose(slope, 1 / len(COUNTS), rtol=0.01)


@pytest.mark.parametrize(
    "use",
    [
        lambda t, x: jaxmc.sample(KEY, t, x, mcmc.NUTS()),
        lambda t, x: jaxmc.sample(KEY, t, x, mcmc.Underdamped()),
        lambda t, x: jaxmc.sample(KEY, t, x, mcmc.RandomWalk()),
        lambda t, x: jaxmc.sample(KEY, t, x, jaxmc.ensemble.Stretch()),
        lambda t, x: mcmc.MALA().init(KEY, t, x),
        lambda t, x: jaxmc.expectation(KEY, lambda p: p, t, x),
        lambda t, x: jaxmc.approx.laplace(KEY, t, x),
        lambda t, x: t(x),
    ],
)
def test_what_needs_the_exact_density_refuses(use):
    with pytest.raises(TypeError, match="needs the exact density"):
        use(poisson(), {"rate": 1.0})


def test_bad_input():
    with pytest.raises(ValueError, match="same leading axis"):
        poisson((COUNTS, COUNTS[1:]))
    with pytest.raises(TypeError, match="asarray"):
        poisson([1.0, 2.0])
    with pytest.raises(ValueError, match="only 20,001 rows"):
        poisson(batch_size=10**6)
    with pytest.raises(ValueError, match="loglikelihood must return a scalar"):
        jaxmc.sample(KEY, poisson(np.ones((100, 2))), {"rate": 1.0})
    with pytest.raises(ValueError, match="check the data for NaN"):
        jaxmc.sample(KEY, poisson(np.append(COUNTS[1:], np.float32("nan"))), {"rate": 100})
