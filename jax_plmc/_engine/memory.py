"""A device's memory: how many chains it holds at a time, and the refusal of what it cannot hold."""

import contextlib
import math
import os
from collections.abc import Iterator
from pathlib import Path

import jax
from jax.extend.core import Var

from jax_plmc._engine.lapack import MARK
from jax_plmc._jaxprs import bodies
from jax_plmc._types import Foreign

_T4 = 12e9  # Bytes that JAX takes of Colab's GPU. A device that names no limit is planned for so.
_GROUPS = Path("/sys/fs/cgroup")
_OWN_GROUPS = Path("/proc/self/cgroup")


class TooLarge(MemoryError, ValueError):
    """A program cannot fit in its device's memory."""


def memory_limit() -> float:
    """Return the bytes that this process could hold at most: the machine's, or its container's."""
    limits = [math.inf]
    with contextlib.suppress(AttributeError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for file in _limit_files():
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _limit_files() -> Iterator[Path]:
    """Yield the limits of this process's control group and of all above it, in both versions."""
    groups = {"": "/", "memory": "/"}
    with contextlib.suppress(OSError):
        for line in _OWN_GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            groups |= dict.fromkeys(controllers.split(","), path)
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        group = Path(groups[controller].lstrip("/"))
        for folder in (group, *group.parents):
            yield _GROUPS / controller / folder / name


def limit_of(platform: str) -> float | None:
    """Return the bytes of the smallest device of a platform, if they are known."""
    if platform == "cpu":
        return memory_limit()
    try:
        return min(d.memory_stats()["bytes_limit"] for d in jax.local_devices(backend=platform))
    except (RuntimeError, TypeError, KeyError):
        return None


def planned_limit(platform: str) -> float:
    """Return the bytes to plan for."""
    return limit_of(platform) or _T4


def fitting(each: int, shared: int, platform: str, threads: int = 1) -> int:
    """Return how many chains of so many bytes fill half of what the shared data leave, or 1."""
    room = min(planned_limit(platform) - shared, 2**60) / 2
    return max(int(room / threads / max(each, 1)), 1)


def peak_bytes(jaxpr: Foreign) -> int:
    """Return the most that a chain's own arrays take at once, from a trace of `MARK` chains.

    It counts the arrays that XLA will fuse away too, so it errs on the safe side.
    """
    last_use = {v: i for i, e in enumerate(jaxpr.eqns) for v in e.invars if isinstance(v, Var)}
    live = dict[Var, int]()
    total = peak = 0
    for i, equation in enumerate(jaxpr.eqns):
        for variable in equation.outvars:
            own, rest = divmod(math.prod(getattr(variable.aval, "shape", (0,))), MARK)
            live[variable] = own * variable.aval.dtype.itemsize if own and not rest else 0
            total += live[variable]
        peak = max(peak, total + max(map(peak_bytes, bodies(equation)), default=0))
        ended = (v for v in equation.invars if isinstance(v, Var) and last_use[v] == i)
        total -= sum(live.pop(variable, 0) for variable in ended)
    return peak


def needed_by(compiled: jax.stages.Compiled) -> int:
    """Return the bytes of a program's arguments, results and scratch, on each device."""
    sizes = compiled.memory_analysis()
    kinds = "argument", "output", "temp"
    return sum(getattr(sizes, f"{kind}_size_in_bytes", 0) for kind in kinds)


def too_large(platform: str, needed: float | None = None) -> TooLarge:
    """Return the error for a program whose tiles are already as small as can be."""
    limit = limit_of(platform)
    return TooLarge(
        f"The {platform.upper()}'s memory{f' of {limit / 1e9:,.3g} GB' if limit else ''} is too "
        f"small{f': {needed / 1e9:,.3g} GB are needed' if needed else ''}, even with the chains "
        "taken in turns. If the data are large, sum over them in chunks, with lax.scan and "
        "jax.checkpoint. If the position is large, lower num_chains. Or choose other devices."
    )
