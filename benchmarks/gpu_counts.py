"""What we ask of a GPU: launches and memory in XLA's programs, and the traffic of `sample`.

It needs no GPU, and times nothing.

Usage: pip install ".[cuda-compiler]" && JAX_PLATFORMS=cpu python benchmarks/gpu_counts.py
"""

import dataclasses
import functools
import math
import re
from typing import NamedTuple

import jax
import numpy as np
from gpu_plan import jobs_of, shapes_of, traffic
from harness import print_header, print_row
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jax_plmc
from jax_plmc._engine import Job, ensemble, evaluator, gpu_plan, loop, memory, plan
from jax_plmc._potential import Potential, trace_observables
from jax_plmc._run import flat_start
from jax_plmc._tracing import Static
from jax_plmc.benchmark._cases import logistic_data, logistic_potential
from jax_plmc.kernels import (
    TEMPERED,
    Ladder,
    Mixture,
    Trajectory,
    stepper_of,
)

GPUS = {  # NVIDIA's figures: capability, multiprocessors, GHz, GB/s, L2 MiB, GiB, threads, KiB.
    "H100": ((9, 0), 132, 1.98, 3350, 50, 80, 2048, 228),
    "A100": ((8, 0), 108, 1.41, 1555, 40, 40, 2048, 164),
    "T4": ((7, 5), 40, 1.59, 320, 4, 16, 1024, 64),
}
KERNELS = "plmc", "projected_lm", "ula", "mtlmc", "tula", "projected_mala", "projected_malt"
FREE = {"parameter", "get-tuple-element", "tuple", "constant", "bitcast", "after-all"}
LINE = re.compile(r"\s*(?:ROOT )?(%\S+) = (\(.*?\)|\S+) ([\w-]+)\((.*)")


@functools.cache
def device(name):
    (major, minor), cores, clock, bandwidth, cache, memory, threads, shared = GPUS[name]
    config = f"""platform_name: "CUDA" device_description_str: "{name}"
    dnn_version_info {{ major: 9 minor: 8 }}
    gpu_device_info {{
      cuda_compute_capability {{ major: {major} minor: {minor} }}
      threads_per_block_limit: 1024 threads_per_warp: 32 threads_per_core_limit: {threads}
      shared_memory_per_block: 49152 shared_memory_per_core: {shared * 1024}
      shared_memory_per_block_optin: {(shared - (major > 7)) * 1024}
      registers_per_core_limit: 65536 registers_per_block_limit: 65536
      core_count: {cores} fpus_per_core: 64 clock_rate_ghz: {clock}
      block_dim_limit_x: 2147483647 block_dim_limit_y: 65535 block_dim_limit_z: 65535
      memory_bandwidth: {bandwidth * 10**9} l2_cache_size: {cache * 2**20}
      device_memory_size: {memory * 2**30}
    }}"""
    topology = topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1")
    return topology.devices[0]


def compiled(function, arguments, gpu, options=None):
    """Return a function's program, as compiled for a GPU."""
    sharding = NamedSharding(Mesh([device(gpu)], ("gpu",)), PartitionSpec())

    placed = jax.tree.map(lambda shape: shape.update(sharding=sharding), shapes_of(arguments))
    return jax.jit(function).lower(*placed).compile(options)


def loop_of(job, gpu):
    """Compile the loop of a job as an eager run on a GPU would. Also return its block length."""
    if job.most_chains:
        chosen = job.shared_plan("gpu", 1)
    else:
        draws = job.draws_by(job.num_steps)
        chosen = plan.make_plan(job.cost, job.num_chains, draws, "gpu", 1, eager=True)
    size = chosen.tiles * chosen.tile
    state = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((size, *a.shape), a.dtype),
        (job.layout.flat, job.shapes[0]),
    )
    carry = loop.first_carry(chosen, *state, job.stepper.scheme.adjusted, job.shapes[1])
    arguments = job.shared(), (np.zeros(size, np.uint32), carry)

    def function(shared, batch):
        return ensemble._in_pieces(chosen, loop.tile_by_tile(loop.advance, chosen, shared, batch))

    return compiled(function, arguments, gpu, dict(chosen.compiler_options) or None), chosen.block


def job_of(kernel, dim, chains, thin=None):
    layout, start = flat_start(np.zeros(dim, np.float32), chains)
    functions = stepper_of(kernel, layout), trace_observables(None, layout)
    return Job(jax.random.key(0), *functions, layout, start, 1000, 0, thin)


class Counts(NamedTuple):
    launches: float = 0
    copies: float = 0  # Of arrays, not of counters.
    megabytes: float = 0  # Read and written; an update in place counts its slice.
    waits: float = 0  # Branches and loop conditions that the host must read.


def step_counts(program, block):
    """Return the counts for one step: those of a block, over the steps that it holds.

    Each block ends with one wait for its loop's condition, which is not counted here.
    """
    text = program.as_text()
    bodies = dict(re.findall(r"^(?:ENTRY )?(%\S+) \(.*?\{\n(.*?)^\}", text, re.DOTALL | re.M))

    def size(shape):
        arrays = re.findall(r"[a-z]+?(\d*)\[([\d,]*)\]", shape)
        return sum(
            int(b or 8) / 8 * math.prod(map(int, filter(None, s.split(",")))) for b, s in arrays
        )

    def loops(name):
        lines = (m for m in map(LINE.match, bodies[name].splitlines()) if m and m[3] == "while")
        for line in lines:
            trips = re.search(r'known_trip_count":\{"n":"(\d+)', line[4])
            yield re.search(r"body=(%[\w.-]+)", line[4])[1], trips and int(trips[1])

    def count(name):
        lines = [m for m in map(LINE.match, bodies[name].splitlines()) if m]
        sizes, total = {m[1]: size(m[2]) for m in lines}, np.zeros(4)
        for result, _, kind, rest in (m.groups() for m in lines if m[3] not in FREE | {"while"}):
            moved = [
                sizes[result],
                *(sizes[n] for n in re.findall(r"%[\w.-]+", rest.split(")")[0])),
            ]
            called = re.search(r"calls=(%[\w.-]+)", rest)
            if called and re.search(r"(dynamic-update-slice|scatter)\(", bodies[called[1]]):
                moved = sorted(moved)[:-2] * 2
            copy = kind == "copy" or "wrapped_copy" in result or "copy_fusion" in result
            total += (
                kind != "conditional",
                copy and sizes[result] > 64,
                sum(moved) / 1e6,
                kind == "conditional",
            )
        for body, trips in loops(name):
            total += count(body) * (trips or 1) + [0, 0, 0, not trips]
        return total

    entry = re.search(r"^ENTRY (%\S+)", text, re.M)[1]
    return Counts(*max((count(body) for body, trips in loops(entry) if not trips), key=sum) / block)


def tempered(potential, dim, rungs=8, leapfrogs=8):
    """Return a ladder's kernel. Its numbers are arbitrary, since it is only compiled."""
    pairs, parts = np.ones(rungs - 1, "f4"), np.ones((2, dim), "f4")
    reference = Mixture(parts[:, 0], parts, parts, parts, parts[:, 0], degrees=np.float32(6))
    trajectory = Trajectory(Static(leapfrogs), 10.0)
    ladder = Ladder(np.linspace(0, 1, rungs, dtype="f4"), pairs, pairs, reference, trajectory)
    return jax_plmc.kernels.Kernel(TEMPERED, potential, 2**-7, gamma=3, parameters=ladder)


def regression_memory(rows, weights=10, gpu="T4", **options):
    """Return the bytes of each program of `run` and `sample`, for 1,024 chains.

    `sample` runs on a thousand rows, and what it ran is then compiled for all the rows.
    """
    key = jax.random.key(0)
    start = np.zeros(weights, "f4")
    small = logistic_data(weights)
    large = np.zeros((rows, weights), "f4"), np.zeros(rows, "f4")
    _, jobs = jobs_of(
        lambda: jax_plmc.sample(key, logistic_potential, start, args=small, **options)
    )
    energy = Potential(logistic_potential, large).trace(jobs[0].layout)
    kernel = jax_plmc.plmc(logistic_potential, 1e-6, gamma=1, args=large)
    own = job_of(kernel, weights, 1024, thin=10)
    found = {"run": loop_of(own, gpu)[0]}

    def under_jit(data):
        kernel = jax_plmc.plmc(logistic_potential, 1e-6, gamma=1, args=data)
        return jax_plmc.run(key, kernel, start, 100, num_chains=1024).draws

    points = np.zeros((plan.evaluator_batch(own.cost, "gpu"), weights), "f4")
    with gpu_plan():
        found["run under jit"] = compiled(under_jit, (large,), gpu)
        found["gradient"] = compiled(evaluator._evaluate, (energy.value_and_gradient, points), gpu)
    last_of_each_scheme = {job.stepper.scheme.name: job for job in jobs}
    for name, job in last_of_each_scheme.items():
        stepper = dataclasses.replace(job.stepper, energy=energy)
        found[name] = loop_of(dataclasses.replace(job, stepper=stepper), gpu)[0]
    return {name: memory.needed_by(program) for name, program in found.items()}


def main():
    well = jax_plmc.targets.double_well(100).potential
    kernels = {
        name: getattr(jax_plmc, name)(well, 2**-7, **{} if "ula" in name else {"gamma": 3})
        for name in KERNELS
    }
    kernels["projected_malt, 32"] = jax_plmc.projected_malt(well, 2**-7, gamma=3, num_leapfrogs=32)
    kernels["tempered"] = tempered(well, 100)
    models = "A100", "T4"
    print_header("kernel", *(f"{gpu}: {name}" for gpu in models for name in Counts._fields))
    for name, kernel in kernels.items():
        counts = (step_counts(*loop_of(job_of(kernel, 100, 4096), gpu)) for gpu in models)
        print_row(f"`{name}`", *(f"{n:.3g}" for on_one in counts for n in on_one))
    for options in ({}, {"tempering": True}):
        for name, size in regression_memory(2_000_000, **options).items():
            print(f"{name}: {size / 1e9:.2f} GB on a T4")
    for name, size in regression_memory(12_400_000, weights=100).items():
        print(f"{name}, with 5 GB of data: {size / 1e9:.2f} GB on a T4")
    for seed in range(5):
        call = functools.partial(jax_plmc.sample, jax.random.key(seed), well, np.zeros(100))
        result, waits, size = traffic(call)
        print(f"sample: {waits} waits, {size / 1e6:.0f} MB for {result.draws.nbytes / 1e6:.0f} MB")


if __name__ == "__main__":
    main()
