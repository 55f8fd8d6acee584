"""What one step asks of a GPU, counted in XLA's program. It needs no GPU, and times nothing.

Usage: pip install ".[cuda-compiler]" && JAX_PLATFORMS=cpu python benchmarks/gpu_counts.py
"""

import functools
import math
import re
from typing import NamedTuple

import jax
import numpy as np
from jax.experimental import topologies
from jax.sharding import Mesh, NamedSharding, PartitionSpec

import jax_plmc
from jax_plmc._engine import Job, loop, plan
from jax_plmc._potential import trace_observables
from jax_plmc._run import flat_start
from jax_plmc.kernels import stepper_of

GPUS = {  # NVIDIA's figures: capability, multiprocessors, GHz, GB/s, L2 MiB, GiB, threads, KiB.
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


def compiled(function, arguments, gpu):
    """Return the text of a function's program, as compiled for a GPU."""
    sharding = NamedSharding(Mesh([device(gpu)], ("gpu",)), PartitionSpec())

    def abstract(leaf):
        kind = leaf if isinstance(leaf, jax.ShapeDtypeStruct) else jax.typeof(leaf)
        weak = kind.weak_type
        return jax.ShapeDtypeStruct(kind.shape, kind.dtype, sharding=sharding, weak_type=weak)

    return jax.jit(function).lower(*jax.tree.map(abstract, arguments)).compile().as_text()


def loop_of(job, gpu):
    """Compile the loop of a job as an eager run on a GPU would. Also return its block length."""
    if job.most_chains:
        chosen = plan.shared_plan(job.cost, job.most_chains, "gpu", 1)
    else:
        draws = job.draws_by(job.num_steps)
        chosen = plan.make_plan(job.cost, job.num_chains, draws, "gpu", 1, eager=True)
    state = jax.tree.map(
        lambda a: jax.ShapeDtypeStruct((chosen.tile, *a.shape), a.dtype),
        (job.layout.flat, job.shapes[0]),
    )
    carry = loop.first_carry(chosen, *state, job.stepper.scheme.adjusted, job.shapes[1])
    arguments = job.shared(), (np.zeros(chosen.tile, np.uint32), carry)
    return compiled(functools.partial(loop.advance, chosen), arguments, gpu), chosen.block


def job_of(kernel, dim, chains, thin=None):
    layout, start = flat_start(np.zeros(dim, np.float32), chains)
    functions = stepper_of(kernel, layout), trace_observables(None, layout)
    return Job(jax.random.key(0), *functions, layout, start, 1000, 0, thin)


class Counts(NamedTuple):
    launches: float = 0
    copies: float = 0  # Of arrays, not of counters.
    megabytes: float = 0  # Read and written; an update in place counts its slice.
    waits: float = 0  # Branches and loop conditions that the host must read.


def step_counts(text, block):
    """Return the counts for one step: those of a block, over the steps that it holds.

    Each block ends with one wait for its loop's condition, which is not counted here.
    """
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


def main():
    from fresh import print_header, print_row

    well = jax_plmc.targets.double_well(100).potential
    print_header("kernel", "draws", "GPU", "launches", "copies", "MB moved", "waits")
    for name in KERNELS:
        kernel = getattr(jax_plmc, name)(well, 2**-7, **{} if "ula" in name else {"gamma": 3})
        for thin in (None, 10) if name in ("plmc", "projected_lm") else (None,):
            for gpu in GPUS:
                counts = step_counts(*loop_of(job_of(kernel, 100, 4096, thin), gpu))
                print_row(f"`{name}`", "yes" if thin else "no", gpu, *(f"{n:.3g}" for n in counts))


if __name__ == "__main__":
    main()
