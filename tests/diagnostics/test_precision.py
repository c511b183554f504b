"""ESS, MCSE, R-hat and E-BFMI against ArviZ and closed forms."""

import arviz
import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxmc
from jaxmc import Status, diagnostics
from tests.contract import quick_jit
from tests.diagnostics.chains import ar1, coupled_walkers, covers, fake_result, has_rate


def ours(x, **options):
    sizes = [diagnostics.ess(x, kind, **options) for kind in ("bulk", "tail", "mean")]
    return [*sizes, diagnostics.mcse(x, **options), diagnostics.rhat(x, **options)]


def theirs(x):
    sizes = [arviz.ess(x, method="bulk"), arviz.ess(x, method="tail", prob=(0.05, 0.95))]
    sizes.append(arviz.ess(x, method="mean"))
    return np.hstack([*sizes, arviz.mcse(x), arviz.rhat(x)])


@pytest.mark.parametrize("shape", [(4, 500), (3, 101), (2, 11), (1, 200)])
@pytest.mark.parametrize("coefficient", [-0.9, 0.0, 0.9, 0.999])
@pytest.mark.parametrize(
    "change",
    [
        lambda x: x,
        lambda x: np.round(30 * x),
        lambda x: np.repeat(x, 3, 1),
        lambda x: np.exp(4 * x),
    ],
    ids=["plain", "ties", "repeats", "skewed"],
)
def test_equal_to_arviz(shape, coefficient, change):
    x = change(ar1(0, coefficient, *shape))
    np.testing.assert_allclose(ours(x), theirs(x), rtol=1e-9)


def test_float32_draws_are_judged_in_float64_without_compiling(caplog):
    x = jax.device_put((1e4 + ar1(1, 0.5, 4, 300)).astype(np.float32))
    with jax.log_compiles():
        values = ours(x)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(values, theirs(np.asarray(x, float)), rtol=1e-9)


def test_binary_draws_equal_arviz():
    x = ar1(2, 0.5, 4, 300) > 0.5
    np.testing.assert_allclose(ours(x), theirs(x.astype(float)), rtol=1e-9)


def test_traced_values_equal_concrete_ones():
    def everything(x):
        estimate = diagnostics.mean_estimate(x)
        others = diagnostics.nested_rhat(x, 2), diagnostics.bfmi(x)[0]
        return *ours(x), *others, estimate.value, estimate.stderr, estimate.status

    batch = np.stack([np.round(8 * ar1(3, 0.7, 4, 101)), 100 + ar1(4, -0.3, 4, 101)])
    batch = np.concatenate([batch, np.ones((1, 4, 101))]).astype(np.float32)
    expected = np.transpose([everything(x) for x in batch])
    np.testing.assert_allclose(quick_jit(jax.vmap(everything))(batch), expected, rtol=1e-3)


@given(st.lists(st.integers(0, 3), max_size=2), st.sampled_from([np.float16, np.float32, np.int32]))
def test_results_are_shaped_like_one_draw(shape, dtype):
    leaf = (100 * ar1(5, 0.3, 2, 40, *shape)).astype(dtype)
    for value in ours({"a": leaf, "b": (leaf.reshape(2, 40, leaf.size // 80),)}):
        assert value["a"].shape == tuple(shape)
        np.testing.assert_allclose(value["a"].ravel(), value["b"][0])


def test_the_tail_of_a_discrete_parameter_is_the_same_under_jit():
    x = np.random.default_rng(0).random((4, 1000)) > 0.5
    traced = quick_jit(lambda x: diagnostics.ess(x, "tail"))(x)
    np.testing.assert_allclose(traced, theirs(1.0 * x)[1], rtol=1e-3)


def test_blocks_keep_the_order_of_parameters():
    x = ar1(6, 0.5, 2, 1000, 7, 11)
    np.testing.assert_allclose(np.array(ours(x))[:, 6, 3], theirs(x[..., 6, 3]), rtol=1e-9)


@pytest.mark.parametrize("bad", [np.nan, np.inf, None])
def test_constant_or_non_finite_draws_give_nan_for_their_parameter_alone(bad):
    x = ar1(7, 0.0, 4, 100, 2).copy()
    if bad is None:
        x[..., 0] = 0.1
    else:
        x[1, 5, 0] = bad
    values = np.array([*ours(x), diagnostics.nested_rhat(x, 2)])
    assert np.isnan(values[:, 0]).all() and np.isfinite(values[:, 1]).all()
    expected = Status.UNRELIABLE if bad is None else Status.NOT_FINITE
    assert diagnostics.mean_estimate(x).status == expected


@pytest.mark.parametrize("num_draws", [1, 2, 3])
def test_three_draws_give_nan(num_draws):
    x = ar1(8, 0.0, 4, num_draws)
    assert np.isnan([*ours(x), *diagnostics.bfmi(x)]).all()


def test_one_chain_has_an_ess_but_no_rhat():
    *others, rhat = ours(ar1(9, 0.0, 1, 100)[0])
    assert np.isnan(rhat) and np.isfinite(others).all()


def test_chains_that_never_move_look_unhealthy():
    x = np.repeat([[0.1], [0.2], [0.3], [0.4]], 100, axis=1)
    assert diagnostics.rhat(x) > 10 and diagnostics.ess(x) < 10


def test_negative_correlation_lifts_ess_above_the_draw_count():
    assert diagnostics.ess(ar1(10, -0.3, 4, 5000)) == pytest.approx(20000 * 1.3 / 0.7, rel=0.1)


@pytest.mark.parametrize(
    ("coefficient", "shape"), [(-0.5, (2, 300)), (0.0, (1, 300)), (0.9, (4, 1000)), (0.9, (6, 3))]
)
def test_intervals_cover(coefficient, shape):
    assert has_rate(covers(diagnostics.mean_estimate(ar1(11, coefficient, *shape, 1000)), 0), 0.95)


def test_intervals_that_ignore_autocorrelation_do_not_cover():
    x = ar1(11, 0.9, 1, 1000, 300)[0]
    assert not has_rate(covers(jaxmc.Estimate(x.mean(0), x.std(0) / 1000**0.5, 1000), 0), 0.95)


def test_an_ensemble_is_one_chain():
    x = coupled_walkers(12, 2, 500, 8, 400)
    estimate = diagnostics.mean_estimate(fake_result(x, has_walkers=True))
    assert has_rate(covers(estimate, 0), 0.95)
    exact = 1000 / (0.2 * 9 + 0.8 / 8)
    assert np.median(estimate.ess) == pytest.approx(exact, rel=0.1)
    assert np.median(diagnostics.ess(x[..., :50], walkers=True)) == pytest.approx(exact, rel=0.15)
    as_chains = x.swapaxes(1, 2).reshape(16, 500, 400)
    assert not has_rate(covers(diagnostics.mean_estimate(as_chains), 0), 0.95)


def test_a_lone_drifting_ensemble_gets_a_high_rhat():
    x = np.random.default_rng(13).normal(size=(1, 500, 64))
    assert diagnostics.rhat(x, walkers=True) < 1.02
    x += np.linspace(0, 0.3, 500)[:, None]
    assert diagnostics.rhat(x[0].T) < 1.02 < 1.1 < diagnostics.rhat(x, walkers=True)


def test_nested_rhat_by_hand():
    # Superchain means 2 and 8; chain means vary by 2 and 8; chain variances are all 2.
    x = [[0.0, 2.0], [2.0, 4.0], [5.0, 7.0], [9.0, 11.0]]
    assert diagnostics.nested_rhat(x, 2) == pytest.approx(np.sqrt(1 + 18 / 7))
    result = fake_result(np.array(x)[[0, 2, 1, 3, 0]])
    result.num_superchains = 2
    assert diagnostics.nested_rhat(result, 2) == pytest.approx(np.sqrt(1 + 18 / 7))


@pytest.mark.parametrize("num_draws", [1, 5])
def test_nested_threshold_has_its_false_alarm_rate_and_sees_a_remembered_start(num_draws):
    def alarms(runs):
        threshold = [diagnostics.nested_rhat_threshold(x, 8, false_alarm=0.1) for x in runs]
        return (np.array([diagnostics.nested_rhat(x, 8) for x in runs]) > threshold).any(axis=1)

    runs = np.moveaxis(ar1(14, 0.5, 128, num_draws, 500, 3), 2, 0)
    assert has_rate(alarms(runs), 0.1)
    assert alarms(runs[:20] + np.repeat(np.linspace(-1, 1, 8), 16)[:, None, None]).all()


def test_bfmi_equals_arviz():
    energy = 1e3 + ar1(15, 0.8, 4, 200)
    np.testing.assert_allclose(
        diagnostics.bfmi(fake_result(energy, energy=energy)), arviz.bfmi(energy)
    )
    assert np.isnan(diagnostics.bfmi(np.full((2, 50), 0.1))).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: diagnostics.ess(np.ones((2, 20)), "median"), "kind"),
        (lambda: diagnostics.ess(1.0), "leading axes"),
        (lambda: diagnostics.ess({}), "no arrays"),
        (lambda: diagnostics.ess({"a": np.ones(20), "b": np.ones((20, 3))}), "a has shape"),
        (lambda: diagnostics.ess({"a": np.ones((2, 9)), "b": np.ones((2, 8))}), "b has shape"),
        (lambda: diagnostics.rhat(np.ones((2, 20)), walkers=True), "walker"),
        (lambda: diagnostics.rhat(np.ones((2, 20), complex)), "real numbers"),
        (lambda: diagnostics.nested_rhat(np.ones((6, 1)), 4), "divide"),
        (lambda: diagnostics.nested_rhat(np.ones((6, 1)), 1), "at least 2"),
        (lambda: diagnostics.bfmi(fake_result(0)), "no energies"),
        (lambda: jax.jit(diagnostics.summary)(np.ones((2, 20))), "outside jit"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
