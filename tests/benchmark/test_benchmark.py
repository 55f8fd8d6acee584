import importlib.util
import json

import jax
import numpy as np
import pytest
from common import killed_once, z_score
from matplotlib.figure import Figure

from jax_plmc import benchmark, targets
from jax_plmc.benchmark import _suite
from jax_plmc.benchmark._cases import HEADLINE, LARGE_STATE, WHOLE_CALL, model
from jax_plmc.benchmark._contestants import contestants_for
from jax_plmc.benchmark._peers import peers_for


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


@pytest.fixture
def without(monkeypatch):
    """Hide packages, as on a bare server."""
    find = importlib.util.find_spec

    def hide(*names):
        monkeypatch.setattr(
            importlib.util, "find_spec", lambda name: None if name in names else find(name)
        )

    return hide


@pytest.mark.slow
@pytest.mark.parametrize(
    ("call", "peer"), [("step", "plain jax"), ("malt", "plain jax"), ("sample", "numpyro")]
)
def test_with_no_blackjax_another_peer_reaches_the_same_law(call, peer, without):
    without("blackjax")
    case = benchmark.Case(f"double_well/{call}", 3, 512)
    # At this step a trajectory with no test, or a wrong one, is far off.
    target = model(case)._replace(step_size=0.08) if call == "malt" else model(case)
    peers = peers_for(case, target)
    assert list(peers) == [peer]
    squares = np.square(peers[peer](0, 2048))
    truth = targets.double_well(3, 1.0, 4.0).second_moment[0]
    assert abs(z_score(squares.reshape(len(squares), -1).mean(axis=1), truth)) < 4


def test_with_no_nuts_at_all_sample_is_timed_alone(without):
    without("blackjax", "numpyro")
    assert list(contestants_for(WHOLE_CALL)) == ["jax_plmc"]


@pytest.fixture
def imaginary_gpu(monkeypatch):
    """Answer for the workers with invented figures, and return the order of the cases."""
    order = []

    def ask(self, request, settings, end):
        backend = self._environment.get("JAX_PLATFORMS", "gpu")
        if not request:
            versions = {"versions": {"jax": "0"}, "copy_bytes_per_second": 100e9}
            return {"backend": backend, "hardware": f"imaginary {backend}"} | versions
        order.append((request[0], backend))
        common = request[0]._asdict() | dict.fromkeys(("ns_median", "ns_min", "ns_max"), 1.0)
        common |= {"steps": 16, "first_call_seconds": 9.0, "compile_seconds": 8.5}
        common |= {"peak_memory_bytes": None, "bytes_per_second": 40e9}
        return [
            common | {"contestant": "jax_plmc", "seconds": [0.5]},
            common | {"contestant": "plain jax", "seconds": [2.0]},
        ]

    monkeypatch.setattr(_suite._Backend, "_ask", ask)
    return order


def test_the_gpu_takes_the_telling_cases_first_and_the_report_judges_them(imaginary_gpu):
    cases = benchmark.cases("devices")
    results = benchmark.measure(cases)
    assert imaginary_gpu[:4] == [
        (HEADLINE, "gpu"),
        (WHOLE_CALL, "gpu"),
        (HEADLINE, "cpu"),
        (LARGE_STATE, "gpu"),
    ]
    assert len(set(imaginary_gpu)) == 2 * len(cases)
    assert not any(run["skipped"] for run in results["runs"])
    report = benchmark.table(results)
    for line in ("4.0× plain jax | met", "40% | missed", "9.0 s | missed", "0.50 s | met"):
        assert report.count(f"| {line} |") == 1
    assert "| 4.0× | plain jax | 40.0 (40%) |" in report


def test_the_results_so_far_make_a_report_that_says_what_is_missing(imaginary_gpu):
    results = next(_suite.measure_in_turn([HEADLINE, LARGE_STATE], 1, 1, None))
    assert [len(run["rows"]) for run in results["runs"]] == [0, 2]
    assert benchmark.table(results).count("had not reached it") == 3
    assert benchmark.figure(results, figure=Figure()).axes


def test_the_bytes_of_a_step_count_the_state_twice_and_the_data_once():
    assert benchmark.Case("double_well", 10, 3)._bytes == 2 * 30 * 4
    assert benchmark.Case("double_well/malt", 10, 3, "float64")._bytes == 8 * 2 * 30 * 8
    case = benchmark.Case("tall_logistic", 10, 3)
    assert case._bytes == 2 * 30 * 4 + sum(a.nbytes for a in model(case).args)


@pytest.mark.slow
def test_a_rehearsal_that_is_killed_leaves_a_report_that_loads(tmp_path):
    options = ["--grid", "quick", "--gpu-plan", "--work", "1e5", "--repeats", "1", "--out"]
    command = "-m", "jax_plmc", "benchmark", *options, tmp_path
    with killed_once((tmp_path / "results.json").exists, *command):
        pass
    results = benchmark.load(tmp_path / "results.json")
    (run,) = results["runs"]
    assert run["backend"] == "cpu" and "rehearsing" in run["hardware"]
    assert {row["dim"] for row in run["rows"]} == {2} and run["skipped"][0]["dim"] == 100
    assert run["rows"][0]["bytes_per_second"] > 0 and run["copy_bytes_per_second"] > 0
    assert benchmark.table(results) + "\n" == (tmp_path / "results.md").read_text()


@pytest.mark.slow
def test_a_time_limit_stops_the_cases():
    with pytest.raises(RuntimeError, match="No case could be timed"):
        benchmark.measure(benchmark.cases("quick"), minutes=1e-3)


def test_a_foreign_file_is_refused(tmp_path):
    (tmp_path / "other.json").write_text("[1]")
    with pytest.raises(ValueError, match=r"not a results\.json"):
        benchmark.load(tmp_path / "other.json")
