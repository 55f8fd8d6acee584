import re
import socket

import jax
import numpy as np
import pytest
from common import KEY, finish, quartic, square, start_python, z_score

import jax_plmc
from jax_plmc._engine import gpu_plan, programs

COLLECTIVES = "all-reduce|all-gather|all-to-all|collective-permute|reduce-scatter"


def call(devices, **options):
    kernel = jax_plmc.projected_lm(quartic, 0.05, gamma=3, theta=2)
    options |= {"num_chains": 1001, "burn_in": 20, "thin": 10, "observables": {"square": square}}
    return jax_plmc.run(KEY, kernel, np.zeros(3), 60, devices=devices, **options)


def assert_close(result, other):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=2e-5), result, other)


@pytest.mark.parametrize("count", [3, 4])
def test_any_number_of_devices_gives_the_draws_of_one(count):
    result = call(jax.devices("cpu")[:count])
    text = next(reversed(programs._PROGRAMS.values())).compiled.result().as_text()
    assert f"num_partitions={count}" in text and not re.search(COLLECTIVES, text)
    assert result.draws.shape == (1001, 4, 3)
    assert_close(result, call(1))


def test_devices_inside_jit():
    assert_close(jax.jit(lambda: call(jax.devices("cpu")))(), call(1))


def test_a_checkpoint_opens_on_other_devices(tmp_path):
    assert_close(call(jax.devices("cpu"), checkpoint=tmp_path), call(1, checkpoint=tmp_path))


def test_results_are_free_to_go_to_the_default_device():
    other, kernel = jax.devices("cpu")[2], jax_plmc.ula(quartic, 0.01)
    with jax.default_device(other):
        result = call(None)
        more = jax.jit(lambda chains: jax_plmc.run(KEY, kernel, chains, 10))(result.chains)
    assert not any(leaf.committed for leaf in jax.tree.leaves(result))
    assert more.draws.devices() == {other}


@pytest.mark.slow
def test_all_of_sample_obeys_devices(monkeypatch):
    other, used, call = jax.devices("cpu")[2], set(), jax.stages.Compiled.__call__

    def watched(*args):
        output = call(*args)
        used.update(device for leaf in jax.tree.leaves(output) for device in leaf.devices())
        return output

    monkeypatch.setattr(jax.stages.Compiled, "__call__", watched)
    jax_plmc.sample(KEY, quartic, np.zeros(2), devices=[other])
    assert used == {other} and jax.config.jax_default_device is None


@pytest.mark.parametrize("memory", [1e4, 1e9])
def test_a_look_at_one_draw_moves_no_other(monkeypatch, memory):
    """Another CPU device stands in for the GPU."""
    other = jax.devices("cpu")[2]
    monkeypatch.setattr("jax_plmc._engine.host.limit_of", lambda _: memory)
    with jax.default_device(other), gpu_plan():
        draws = call(None).draws
        assert draws[0, 0].devices() == draws.devices()
    assert (draws.devices() == {other}) == (memory == 1e9)


PROCESS = """
import sys, jax, numpy as np
address, index, folder, task = sys.argv[1:]
jax.config.update("jax_platforms", "cpu")
jax.config.update("jax_num_cpu_devices", 2)
jax.distributed.initialize(
    address, 2, int(index), cluster_detection_method="deactivate", coordinator_bind_address=address
)
import common, jax_plmc
from engine import test_devices
if task == "run":
    for attempt in range(2):  # The second reads what the first saved.
        result = test_devices.call(jax.devices(), checkpoint=f"{folder}/saved")
else:
    start = np.zeros(2)
    result = jax_plmc.sample(common.KEY, common.bowl, start, num_chains=255, devices=jax.devices())
np.save(f"{folder}/{index}.npy", result.draws)
"""


def on_two_processes(folder, task):
    if not socket.gethostbyname(socket.gethostname()).startswith("127."):
        pytest.skip("JAX's CPU collectives would listen on this host's name, which is not loopback")
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    processes = [start_python("-c", PROCESS, address, index, folder, task) for index in range(2)]
    try:
        for process in processes:
            finish(process, timeout=240)
    finally:
        for process in processes:
            process.kill()
    first, second = (np.load(folder / f"{index}.npy") for index in range(2))
    np.testing.assert_array_equal(first, second)
    return first


@pytest.mark.slow
def test_two_processes_give_the_draws_of_one(tmp_path):
    assert_close(on_two_processes(tmp_path, "run"), call(1).draws)


@pytest.mark.slow
def test_sample_on_two_processes(tmp_path):
    draws = on_two_processes(tmp_path, "sample")
    assert np.abs(z_score(np.mean(draws**2, axis=1), 1)).max() < 4
