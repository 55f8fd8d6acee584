import json

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure

from jax_plmc import benchmark
from jax_plmc.benchmark._cases import model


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


def test_a_foreign_file_is_refused(tmp_path):
    (tmp_path / "other.json").write_text("[1]")
    with pytest.raises(ValueError, match=r"not a results\.json"):
        benchmark.load(tmp_path / "other.json")
