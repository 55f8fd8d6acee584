import numpy as np
import pytest
import scipy
from matplotlib import pyplot
from matplotlib.figure import Figure

from jax_plmc import Chains, Result, plots
from jax_plmc.studies import WeakErrors, paper


@pytest.fixture(autouse=True)
def never_shown(monkeypatch):
    monkeypatch.setattr(pyplot, "show", lambda *_, **__: pytest.fail("a plot was shown"))
    yield
    pyplot.close("all")


@pytest.fixture
def result():
    draws = np.random.default_rng(0).standard_normal((200, 50, 2))
    draws[0] = np.nan
    return Result({"w": draws}, Chains(None), {}, {}, 0.0, np.arange(200) == 0)


def test_traces_draw_the_chains_that_did_not_diverge(result):
    ax = pyplot.subplots()[1]
    assert plots.traces(result, "w[1]", num_chains=3, ax=ax) is ax
    assert len(ax.lines) == 3 and ax.get_ylabel() == "w[1]"
    np.testing.assert_allclose(ax.lines[0].get_ydata(), result.draws["w"][1, :, 1], rtol=1e-6)
    with pytest.raises(ValueError, match=r"no entry 'b'.*w\[0\]"):
        plots.traces(result, "b")


def test_marginals_are_densities(result):
    ax = plots.marginals(result, exact=scipy.stats.norm.pdf)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["w[0]", "w[1]", "exact"]
    heights, edges, _ = ax.patches[0].get_data()
    assert heights @ np.diff(edges) == pytest.approx(1, abs=1e-3)


def test_weak_errors_show_the_order_and_the_reference_slopes():
    sizes = np.array([0.1, 0.2, 0.4])
    ax = plots.weak_errors(
        WeakErrors(sizes, {"f": -sizes}, {"f": sizes / 9}, {"f": 1.0}, {"f": 0.05})
    )
    lines = {
        line.get_label(): np.log(line.get_xydata())
        for line in ax.lines
        if line.get_label()[0] != "_"
    }
    slopes = {label: np.polyfit(*points.T, 1)[0] for label, points in lines.items()}
    assert slopes == pytest.approx({"f: order 1.00 ± 0.05": 1, "order 1/2": 0.5, "order 1": 1})


def test_the_blow_up_figure():
    data = paper.blow_up(np.zeros(2, np.uint32))
    assert np.isinf(data.y["ula"][-1]) and data.y["plmc"][1:].max() < 3
    assert "overflows" in plots.curves(data).texts[0].get_text()


def test_pairs_labels_its_outer_axes_and_counts_the_draws():
    x = np.random.default_rng(0).normal(size=(50, 40))
    result = Result({"a": x, "b": x, "c": -x}, None, {}, {}, 0.0, np.zeros(50, bool))
    figure = plots.pairs(result, figure=Figure())
    assert [ax.get_xlabel() for ax in figure.axes] == ["", "", "", "a", "b", "c"]
    assert [ax.get_ylabel() for ax in figure.axes] == ["density", "b", "", "c", "", ""]
    counts = np.asarray(figure.axes[1].collections[0].get_array()) ** 2
    assert np.trace(counts) == pytest.approx(counts.sum()) and counts.sum() > 0.99 * x.size
    with pytest.raises(ValueError, match="tempering=True"):
        plots.ladder(result)
