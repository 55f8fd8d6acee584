"""What 32 bits do to a potential: integers that wrap, data that round, and formulas that fail."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jax_plmc._arrays import spaced
from jax_plmc._checks import setting, x64
from jax_plmc._engine import HostEvaluator
from jax_plmc._findings.sizes import LARGE, NEGLIGIBLE, PROBES, STRIDE
from jax_plmc._findings.table import Findings, finding
from jax_plmc._potential import Energy, Potential
from jax_plmc._space import Layout
from jax_plmc._types import Numbers

_LOOKED_AT = 2**12  # Entries of an array of data.
_SUSPECT = 2**24  # Few counts are so large, and few integers that have wrapped are smaller.
_FINE = 1e-4  # A gap between floats that is harmless, beside 1 and beside the data's spread.
_MOST_ERROR = 0.01  # Of the gradient. Rounding is far less, and a wrap far more.
_MOST_SHIFT = 0.1  # Standard deviations, by which the data's rounding may move an entry.
_NUDGES = 4  # Of all the data. One may leave the draws where they are, by chance.
_MOST_GAP = 0.2  # Of U, between the two precisions.
_UNIFORM_SD = 12**-0.5  # Of a rounding error, in gaps between floats.


class _Wide(NamedTuple):
    """A potential as it is with 64 bits."""

    energy: Energy
    layout: Layout

    def evaluate(self, points: Numbers) -> tuple[Numbers, Numbers]:
        with x64(True):
            return HostEvaluator(self.energy, self.layout).where_valid(points)


@np.errstate(all="ignore")
def check_integers(potential: Potential, energy: Energy, layout: Layout, x: Numbers) -> Findings:
    """Look for integer data that JAX has cut to 32 bits, and whether that changes U near `x`.

    It need not: a small difference of two such numbers survives.
    """
    integers = (_some(a) for a in energy.value.data if _holds(a, np.integer))
    if setting("jax_enable_x64") or not any(np.abs(a * 1.0).max() > _SUSPECT for a in integers):
        return {}
    wide = _in_float64(potential, layout)
    if wide is None or not _passes_int32(wide.energy):
        return {"wrapped": finding(_passes_int32(energy))}
    wobble = np.sin(np.arange(1, 4 * layout.dim + 1) ** 2).reshape(4, -1)
    points = (x + wobble).astype(layout.dtype)
    exact = wide.evaluate(points)[1]
    errors = np.linalg.norm(HostEvaluator(energy, layout)(points)[1] - exact, axis=1)
    return {"wrapped": finding((errors > _MOST_ERROR * np.linalg.norm(exact, axis=1)).any())}


@np.errstate(all="ignore")
def check_precision(
    potential: Potential, energy: Energy, layout: Layout, draws: Numbers
) -> Findings:
    """Check that float32 has been enough for draws shaped (..., d)."""
    if layout.dtype != np.float32:
        return {}
    coarse = [a for a in energy.data if _is_coarse(a)]
    if not (coarse or potential.written_for_float64):  # Spare most runs a copy of their draws.
        return {}
    rows = spaced(draws.reshape(-1, layout.dim), PROBES**2 * (1 if layout.dim > LARGE else 4))
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        return {}
    if potential.written_for_float64 and (wide := _in_float64(potential, layout)):
        return _compare_with_float64(wide, energy, layout, rows)
    return _check_data(energy, coarse, layout, spaced(rows, PROBES)) if coarse else {}


def _compare_with_float64(wide: _Wide, energy: Energy, layout: Layout, rows: Numbers) -> Findings:
    """Compare U at the draws, and just beyond them, where an overflow would pass for a wall."""
    pushed = rows + STRIDE * (rows - np.median(rows, axis=0))
    points = np.concatenate([rows, pushed.astype(rows.dtype)])
    narrow = HostEvaluator(energy, layout).where_valid(points)[0]
    exact = wide.evaluate(points)[0]
    gaps = narrow - exact
    constant = np.median(gaps[: len(rows)])
    agrees = (np.abs(gaps - constant) < _MOST_GAP) | (narrow == exact)
    share = 1 - agrees.mean()
    return {"unlike_float64": finding(share > NEGLIGIBLE, share=share)}


def _check_data(energy: Energy, coarse: list[Numbers], layout: Layout, rows: Numbers) -> Findings:
    """Move coarse data to the neighbouring floats, and see how far that would move the draws.

    This needs no wider copy of the data, which is often lost before the call.
    """
    target = HostEvaluator(energy, layout)
    gradient = target(rows)[1]
    rng = np.random.default_rng(0)

    def nudged_gradient() -> Numbers:
        data = [_nudged(rng, a) if any(a is c for c in coarse) else a for a in energy.data]
        nudged = HostEvaluator(dataclasses.replace(energy, data=data), layout, beside=target)
        return nudged(rows)[1]

    change = np.concatenate([nudged_gradient() - gradient for _ in range(_NUDGES)])
    over = 0 if len(rows) >= 8 else None  # A few draws cannot show each entry's own scale.
    shifts = np.sqrt(np.mean(change**2, axis=over) / np.mean(gradient**2, axis=over))
    largest = max(np.abs(_some(a)).max() for a in coarse)
    too_far = _UNIFORM_SD * np.nan_to_num(shifts).max() > _MOST_SHIFT
    gap = np.spacing(np.float32(largest))
    return {"coarse_data": finding(too_far, largest=largest, gap=gap)}


def _is_coarse(data: Numbers) -> bool:
    """Whether an array has large gaps between its floats, and may have been rounded to them."""
    if not _holds(data, np.floating) or np.ndim(data) == 0:
        return False
    if jax.dtypes.canonicalize_dtype(data.dtype) != np.float32:
        return False
    values = _some(data)
    values = values[np.abs(values) < np.finfo(np.float32).max]
    largest = np.abs(values).max(initial=0)
    if largest <= _SUSPECT and (values == values.round()).all():  # These are exact.
        return False
    return bool(np.spacing(np.float32(largest)) > _FINE * min(np.ptp(values) or 1, 1))


def _nudged(rng: np.random.Generator, data: Numbers) -> Numbers:
    """Move each number to the next float up or down, at random."""
    values = np.asarray(data, np.float32)
    upwards = rng.integers(2, size=values.shape, dtype=bool)
    moved = np.nextafter(values, np.where(upwards, np.float32(np.inf), np.float32(-np.inf)))
    exact = (np.abs(values) <= _SUSPECT) & (values == values.round())
    moved = np.where(np.isfinite(values) & ~exact.all(axis=0), moved, values)
    return jax.device_put(moved, data.sharding) if isinstance(data, jax.Array) else moved


def _in_float64(potential: Potential, layout: Layout) -> _Wide | None:
    """Return None for a potential that cannot take 64 bits, as when a scan's carry is float32."""
    layout = dataclasses.replace(layout, dtype=np.dtype(np.float64))
    try:
        with x64(True):
            return _Wide(potential.trace(layout), layout)
    except Exception:  # The user's own code can raise anything.
        return None


def _passes_int32(energy: Energy) -> bool:
    wide = (np.asarray(a) for a in energy.value.data if _holds(a, np.integer))
    return any(a.itemsize > 4 and (a.astype(f"{a.dtype.kind}4") != a).any() for a in wide)


def _holds(data: Numbers, kind: type) -> bool:
    dtype = getattr(data, "dtype", None)
    return isinstance(dtype, np.dtype) and np.issubdtype(dtype, kind) and data.size > 0


def _some(data: Numbers) -> np.ndarray:
    """Return entries from all over an array, and from each column of a table."""
    array = np.asarray(data)
    if array.size <= _LOOKED_AT:
        return array.ravel()
    return array.flat[np.random.default_rng(0).integers(array.size, size=_LOOKED_AT)]
