"""What the figures draw, read back from their artists."""

import io
from xml.etree import ElementTree

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

from jaxmc import density, diagnostics, plot
from tests.diagnostics.chains import ar1, coupled_walkers, fake_result
from tests.interop.runs import nuts_result

X = ar1(0, 0.5, 4, 1000)
PANELLED = [plot.trace, plot.rank, plot.autocorrelation, plot.running, plot.density, plot.cdf]


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def band(ax, x):
    """The ends of the shaded band at one of its abscissae."""
    corners = ax.collections[0].get_paths()[0].vertices
    heights = corners[corners[:, 0] == x, 1]
    return heights.min(), heights.max()


@pytest.mark.parametrize("draw", PANELLED)
def test_a_result_is_drawn_on_the_given_axes(draw):
    _, given = plt.subplots(1, 2)
    assert list(draw(nuts_result(), ["shares[1]", "rate"], ax=given)) == list(given)
    assert [ax.get_title() for ax in given] == ["shares[1]", "rate"]
    assert all(ax.has_data() for ax in given) and len(plt.get_fignums()) == 1


def test_odd_names_stay_text_and_meaningless_draws_are_said_to_be():
    draws = {"$x_^$": X, "<b>": np.ones_like(X), "a/b": np.where(X > 2, np.nan, X)}
    _, axes = plt.subplots(len(PANELLED), 3)
    for draw, row in zip(PANELLED, axes, strict=True):
        draw(draws, ax=row)
        assert "not finite" in row[2].texts[0].get_text() and not row[2].has_data()
    assert all("constant" in ax.texts[0].get_text() for ax in axes[1:4, 1])
    for ax in axes.flat:
        ax.set_axis_off()  # Ticks are most of the time that rendering takes.
    for figure, count in [(axes[0, 0].figure, 6), (plot.corner(draws)[0, 0].figure, 1)]:
        with plt.rc_context({"svg.fonttype": "none"}):
            figure.savefig(file := io.StringIO(), format="svg")
        texts = list(ElementTree.fromstring(file.getvalue()).itertext())
        assert all(texts.count(name) >= count for name in draws)


def test_trace_shows_chains_and_divergences():
    (ax,) = plot.trace(fake_result(X, divergent=X > 3))
    np.testing.assert_array_equal([line.get_ydata() for line in ax.lines[:4]], X)
    np.testing.assert_array_equal(ax.lines[4].get_xdata(), np.flatnonzero((X > 3).any(axis=0)))
    (ax,) = plot.trace(coupled_walkers(1, 20, 5, 2), walkers=True)
    assert len(ax.lines) == 16 and "first 8 of 20" in ax.get_xlabel()


def test_rank_bars_count_ranks_and_are_level_for_ties():
    def bars(x):
        (ax,) = plot.rank(x, num_bins=10)
        heights = np.array([p.get_data().values - p.get_data().baseline for p in ax.patches])
        return heights / ax.lines[0].get_ydata()[0]

    shifted = X + np.array([[0], [0], [0], [1]])
    ranks = stats.rankdata(shifted).reshape(X.shape) - 0.5
    counts = [np.histogram(chain, 10, (0, X.size))[0] for chain in ranks]
    np.testing.assert_allclose(100 * bars(shifted), counts, atol=1e-6)
    np.testing.assert_allclose(bars(np.tile([0, 0, 1], (2, 10))), 1)


def test_autocorrelation_and_the_running_mean_of_ar1():
    lags, rho = plot.autocorrelation(X)[0].lines[-1].get_data()
    np.testing.assert_allclose(rho, 0.5**lags, atol=4 * np.sqrt(5 / 3 / X.size))
    (ax,) = plot.running(X)
    sizes, means = ax.lines[0].get_data()
    np.testing.assert_allclose(means, [X[:, :n].mean() for n in sizes])
    assert np.ptp(band(ax, 1000)) == pytest.approx(2 * 1.96 * np.sqrt(3 / X.size), rel=0.15)


def test_a_density_keeps_its_height_at_a_bound_and_its_digits_far_from_zero():
    uniform = np.random.default_rng(2).random(X.shape)
    x, height = plot.density(1e6 + uniform)[0].lines[0].get_data()
    assert 1e6 <= x[0] < x[-1] <= 1e6 + 1
    np.testing.assert_allclose(height, 1, atol=0.3)


def test_weights_reach_the_density_the_cdf_and_the_corner():
    wide = 2 * ar1(3, 0.0, 4, 1000)
    options = {"log_weights": stats.norm.logpdf(wide, 1) - stats.norm.logpdf(wide, 0, 2)}
    x, height = plot.density(wide, **options)[0].lines[0].get_data()
    np.testing.assert_allclose(height, stats.norm.pdf(x, 1), atol=0.06)
    (ax,) = plot.cdf(wide, **options)
    for x in ax.lines[0].get_xdata()[::40]:
        low, high = band(ax, x)
        assert low <= stats.norm.cdf(x, 1) <= high < low + 0.12
    points = plot.corner((wide, X), **options)[1, 0].lines[0].get_xdata()
    assert abs(points.mean() - 1) < 4 / np.sqrt(2000)


def test_corner_shows_every_divergence():
    far = X.copy()
    far[0, 0] = 100
    flags = far > 2.5
    axes = plot.corner(fake_result({"a": far, "b": -X}, parts=({"divergent": flags},)))
    np.testing.assert_array_equal(axes[1, 0].lines[1].get_data(), [far[flags], -X[flags]])
    assert axes[1, 0].get_xlim()[1] > 100 and not axes[0, 1].get_visible()


def test_a_long_list_of_parameters_is_cut_and_says_so():
    axes = plot.trace(np.zeros((1, 3, 1000)))
    assert len(axes) == 12 and "12 of 1,000" in axes[0].figure.get_suptitle()


def test_energy_and_weights():
    result = nuts_result()
    assert f"{diagnostics.bfmi(result).min():.2f}" in plot.energy(result).get_title()
    ax = plot.weights(1e4 + np.array([0, np.log(3), -np.inf]))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.75, 1, 1])
    assert "ESS 2 of 3" in ax.get_title() and "unreliable" in ax.get_title()


def test_a_result_shows_as_a_table_in_a_notebook():
    page = ElementTree.fromstring(f"<div>{nuts_result()._repr_html_()}</div>")
    assert "shares[2]" in [cell.text for cell in page.findall(".//tbody//th")]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot.trace({"mu": X}, "m"), "parameters begin"),
        (lambda: plot.trace((X, X), ax=plt.gca()), "2 panels"),
        (lambda: plot.trace(np.zeros((1, 3, 20)), ax=plt.gca()), "too few axes"),
        (lambda: plot.trace(X, ax=plt.gcf()), "not Figure"),
        (lambda: plot.trace(X, divergent=[True]), "divergent must"),
        (lambda: plot.corner(X.T), r"points\[None\]"),
        (lambda: plot.cdf(X, level=95), "level"),
        (lambda: plot.energy(fake_result(X)), "no energies"),
        (lambda: plot.weights([0.0, np.nan]), "NaN"),
        (lambda: plot.weights(X), "vector"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()


@pytest.mark.parametrize("law", [stats.expon, stats.halfnorm, stats.uniform, stats.beta(3, 1)])
def test_a_density_that_peaks_at_its_bound_is_smooth(law):
    draws = law.rvs(size=(4, 1000), random_state=0)

    def roughness(**options):
        x, height = plot.density(draws, **options)[0].lines[0].get_data()
        return np.abs(np.diff(height - law.pdf(x))).sum() / law.pdf(x).max()

    unaware = density.plug_in_rule(draws.ravel())
    assert roughness() < 0.5 < roughness(bandwidth=unaware)
