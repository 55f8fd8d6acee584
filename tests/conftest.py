import contextlib
import gc
import os
import tempfile

import jax
import matplotlib
import pytest
from hypothesis import settings

from jax_plmc._engine import gpu_plan

# Or the first process to touch a GPU takes three quarters of it, and leaves none for the others.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_enable_compilation_cache", False)  # The command would turn it on.
os.environ["XDG_CACHE_HOME"] = (CACHE := tempfile.TemporaryDirectory()).name
matplotlib.use("Agg")
settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=100, database=None
)
settings.load_profile("seeded")


def pytest_addoption(parser):
    parser.addoption(
        "--gpu-plan",
        action="store_true",
        help="make every choice as for a GPU, and so rehearse the tests marked gpu on a CPU",
    )
    parser.addoption(
        "--quick-compiler",
        action="store_true",
        help="have XLA optimise less on the CPU, since most tests compile for longer than they run",
    )


def pytest_configure(config):
    gc.set_threshold(100_000)  # Tracing makes many small objects.
    if not config.getoption("quick_compiler"):
        return
    jax.config.update("jax_traceback_in_locations_limit", 0)
    flags = ["--xla_backend_optimization_level=1", "--xla_cpu_parallel_codegen_split_count=1"]
    if jax.__version_info__ < (0, 11):  # Later versions have only the slower code generator.
        flags.append("--xla_cpu_use_fusion_emitters=false")
    os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()


def pytest_terminal_summary(terminalreporter, config):
    if "gpu" in config.getoption("markexpr"):
        rehearsal = ", rehearsing the GPU's plan" * config.getoption("gpu_plan")
        device = jax.devices()[0].device_kind
        terminalreporter.write_line(f"Device: {device}{rehearsal}. JAX {jax.__version__}.")


def pytest_runtest_setup(item):
    needs_gpu = item.get_closest_marker("gpu") and not item.config.getoption("gpu_plan")
    if needs_gpu and jax.default_backend() != "gpu":
        pytest.skip("JAX sees no GPU; --gpu-plan rehearses these tests on the CPU")


@pytest.fixture(autouse=True, scope="session")
def rehearsal(request):
    with gpu_plan() if request.config.getoption("gpu_plan") else contextlib.nullcontext():
        yield


@pytest.fixture
def x64():
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def compilations():
    """A list that grows by one with each XLA compilation."""
    seen, listening = [], [True]

    def listener(event, duration, **_):
        if listening and event.endswith("backend_compile_duration"):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listener)
    yield seen
    listening.clear()
