import json

import jax
import numpy as np
import pytest
from common import z_score
from matplotlib.figure import Figure

from jax_plmc import benchmark, targets
from jax_plmc.benchmark._cases import model
from jax_plmc.benchmark._contestants import contestants_for


@pytest.mark.parametrize("target", ["double_well", "ginzburg_landau", "logistic"])
def test_numpy_gets_the_same_gradient(target):
    problem = model(benchmark.Case(target, 27, 2))
    x = np.random.default_rng(0).normal(size=(2, 27)).astype("f4")
    expected = jax.jit(jax.vmap(lambda x: jax.grad(problem.potential)(x, *problem.args)))(x)
    np.testing.assert_allclose(problem.numpy_gradient(x), expected, rtol=1e-3, atol=1e-3)


def test_the_full_grid_spans_its_ranges():
    cases = benchmark.cases()
    assert {2, 10_000} <= {c.dim for c in cases} and {1, 65_536} <= {c.chains for c in cases}
    assert len({(c.target, c.dtype, c.sweep) for c in cases if "/" not in c.target}) == 12
    assert {"double_well/malt", "double_well/sample"} <= {c.target for c in cases}


def invented(path, backend, nanoseconds):
    """Write a result file for a machine that does not exist, to test the report's arithmetic."""
    rows = [
        benchmark.Case("double_well", dim, 8)._asdict()
        | {"contestant": "jax_plmc", "ns_median": t, "ns_min": t, "ns_max": t}
        for dim, t in zip((2, 10, 100, 1000), nanoseconds, strict=True)
    ]
    run = {"backend": backend, "hardware": f"imaginary {backend}", "rows": rows}
    path.write_text(json.dumps({"format_version": 1, "runs": [run]}))
    return path


def test_merged_machines_give_the_ratio_and_the_crossover(tmp_path):
    cpu = invented(tmp_path / "a.json", "cpu", [4, 4, 4, 4])
    gpu = invented(tmp_path / "b.json", "gpu", [3, 8, 2, 1])
    assert benchmark.crossovers(benchmark.load(cpu)) == []
    assert len(benchmark.figure(benchmark.load(cpu), figure=Figure()).axes) == 1
    both = benchmark.load(cpu, gpu)
    assert "wins from dim = 100; at most 4×" in benchmark.crossovers(both)[0]
    ratio = benchmark.figure(both, figure=Figure()).axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(ratio, [4 / 3, 0.5, 2, 4])


def test_each_contestant_has_one_colour_and_each_device_one_line(tmp_path):
    results = benchmark.load(*(invented(tmp_path / b, b, [1, 2, 3, 4]) for b in ("cpu", "gpu")))
    for run in results["runs"]:
        run["rows"] += [row | {"contestant": "blackjax"} for row in run["rows"]]
    lines = benchmark.figure(results, figure=Figure()).axes[0].lines
    assert len({(line.get_label().split(",")[0], line.get_color()) for line in lines}) == 2
    assert len({(line.get_color(), line.get_linestyle()) for line in lines}) == 4
    assert len({line.get_color() for line in lines}) == 2


@pytest.mark.slow
@pytest.mark.parametrize("call", ["jit", "step", "malt"])
def test_ours_and_the_peer_reach_the_same_law(call):
    contestants = contestants_for(benchmark.Case(f"double_well/{call}", 3, 512))
    truth = targets.double_well(3, 1.0, 4.0).second_moment[0]
    for contestant in contestants.values():
        squares = np.square(contestant(0, 2048)).reshape(512, -1).mean(axis=1)
        assert abs(z_score(squares, truth)) < 4


def test_a_time_limit_stops_the_cases():
    with pytest.raises(RuntimeError, match="No case could be timed"):
        benchmark.measure(benchmark.cases("quick"), minutes=1e-3)


def test_a_foreign_file_is_refused(tmp_path):
    (tmp_path / "other.json").write_text("[1]")
    with pytest.raises(ValueError, match=r"not a results\.json"):
        benchmark.load(tmp_path / "other.json")
