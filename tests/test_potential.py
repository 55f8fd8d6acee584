"""An eager call sees the user's functions, and all that they read, as they are now."""

import dataclasses
import re
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from common import KEY, bowl, z_score

import jax_plmc
from jax_plmc import run, ula
from jax_plmc._engine import programs


def centre_of(kernel):
    """With h = 1, one step on a unit bowl lands at its centre plus noise that the key fixes."""
    end, noise = (run(KEY, k, np.zeros(2), 1).draws[0, 0] for k in (kernel, ula(bowl, 1.0)))
    return np.asarray(end - noise)


@dataclasses.dataclass
class Data:
    y: object

    def potential(self, x):
        return bowl(x, self.y)


def through_a_custom_derivative(data):
    def potential(x):
        inner = jax.custom_jvp(bowl)
        inner.defjvps(lambda dx, _, x, mean: jnp.sum(dx * (x - data.y)), None)
        return inner(x, 0.0)

    return potential


READERS = {
    "dataclass in args": lambda data: (lambda x, d: bowl(x, d.y), (data,)),
    "dict in args": lambda data: (lambda x, d: bowl(x, d["y"]), (vars(data),)),
    "closure": lambda data: (lambda x: bowl(x, data.y), ()),
    "bound method": lambda data: (data.potential, ()),
    "loop": lambda data: (lambda x: jax.lax.fori_loop(0, 1, lambda *_: bowl(x, data.y), 0.0), ()),
    "jitted": lambda data: (lambda x: jax.jit(lambda x: bowl(x, data.y))(x), ()),
    "custom derivative": lambda data: (through_a_custom_derivative(data), ()),
}


@pytest.mark.parametrize("reader", READERS)
@pytest.mark.parametrize("make", [np.array, jnp.array, np.mean], ids=["numpy", "jax", "number"])
def test_data_assigned_anew_is_seen(reader, make, compilations):
    data = Data(make([1.0, 1.0]))
    potential, args = READERS[reader](data)
    kernel = ula(potential, 1.0, args=args)
    np.testing.assert_allclose(centre_of(kernel), 1, atol=1e-5)
    data.y = make([5.0, 5.0])
    compilations.clear()
    np.testing.assert_allclose(centre_of(kernel), 5, atol=1e-5)
    written_inside = make is np.mean and reader in ("loop", "jitted", "custom derivative")
    assert written_inside or not compilations


def in_a_body(loop):
    def wrap(inner):
        def body(*arguments):
            x, _ = arguments[-1] if loop == "fori_loop" else arguments[0]
            return (x, inner(x)) if loop == "fori_loop" else ((x, inner(x)), None)

        if loop == "fori_loop":
            return lambda x: jax.lax.fori_loop(0, 1, body, (x, 0.0))[1]
        return lambda x: jax.lax.scan(body, (x, 0.0), length=1)[0][1]

    return wrap


CACHED = {
    "jit": jax.jit,
    "checkpoint": jax.checkpoint,
    "cond": lambda inner: lambda x: jax.lax.cond(x[0] < 9, inner, inner, x),
    "scan": in_a_body("scan"),
    "fori_loop": in_a_body("fori_loop"),
}


@pytest.mark.parametrize("wrap", CACHED)
def test_data_is_seen_through_the_caches_of_jax(wrap, compilations):
    data = Data(np.ones(2))
    kernel = ula(CACHED[wrap](lambda x: bowl(x, data.y)), 1.0)
    np.testing.assert_allclose(centre_of(kernel), 1, atol=1e-5)
    data.y = np.full(2, 5.0)
    compilations.clear()
    np.testing.assert_allclose(centre_of(kernel), 5, atol=1e-5)
    assert not compilations


def test_long_constants_with_the_same_ends_are_told_apart():
    for middle in (0, 4):
        data = np.zeros(2000, "f4")
        data[500:1500] = middle
        inner = jax.jit(lambda x, data=data: bowl(x[:, None], data) / len(data))
        kernel = ula(lambda x, inner=inner: jax.lax.cond(x[0] < 9, inner, bowl, x), 1.0)
        np.testing.assert_allclose(centre_of(kernel), middle / 2, atol=1e-4)


@pytest.mark.parametrize("kind", ["jvp", "vjp"])
@pytest.mark.parametrize("derived", [False, True])
def test_a_custom_derivative_may_close_over_the_arguments(kind, derived):
    def potential(x, mean):
        mean = mean + 0 if derived else mean
        if kind == "jvp":
            inner = jax.custom_jvp(lambda x: bowl(x, mean))
            inner.defjvps(lambda dx, _, x: jnp.sum(dx * (x - mean)))
        else:
            inner = jax.custom_vjp(lambda x: bowl(x, mean))
            inner.defvjp(lambda x: (bowl(x, mean), x), lambda x, g: (g * (x - mean),))
        return inner(x)

    for mean in (1.0, 5.0):
        kernel = ula(potential, 1.0, args=(np.full(2, mean),))
        np.testing.assert_allclose(centre_of(kernel), mean, atol=1e-5)
    traced = jax.jit(lambda kernel: run(KEY, kernel, np.zeros(2), 1).draws)(kernel)
    np.testing.assert_allclose(traced, run(KEY, kernel, np.zeros(2), 1).draws, atol=1e-5)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_data_changed_in_place_is_seen(dtype):
    y, frame = np.ones(2, dtype), pd.DataFrame({"y": np.ones(2, dtype)})
    kernels = [
        ula(bowl, 1.0, args=(y,)),
        ula(lambda x: bowl(x, y), 1.0),
        ula(lambda x, frame: bowl(x, frame["y"].to_numpy()), 1.0, args=(frame,)),
    ]
    for value in (1, 5):
        y[:] = frame.loc[:, "y"] = value
        np.testing.assert_allclose([centre_of(kernel) for kernel in kernels], value, atol=1e-5)


def test_every_door_sees_the_new_data():
    now = types.SimpleNamespace(mean=0.0, h=1.0, factor=1.0)
    kernel = ula(lambda x: bowl(x, now.mean), lambda step: now.h)
    observables = {"one": lambda x: now.factor + 0 * x}

    def seen():
        moved = kernel.move(kernel.init(0.0), 0.0)[0].position
        slope = jax.grad(lambda x: run(KEY, kernel, x, 1).draws.sum())(0.0)
        return moved, slope, run(KEY, kernel, 0.0, 1, observables=observables).means["one"]

    np.testing.assert_allclose(seen(), [0, 0, 1], atol=1e-6)
    now.mean, now.h, now.factor = 4.0, 0.5, 3.0
    np.testing.assert_allclose(seen(), [2, 0.5, 3], atol=1e-6)


def test_a_change_of_operations_is_seen():
    now = types.SimpleNamespace(index=0)
    kernel = ula(lambda x: bowl(x) - x[now.index], 1.0)
    for now.index in (0, 1):
        np.testing.assert_allclose(centre_of(kernel), np.eye(2)[now.index], atol=1e-5)


@pytest.mark.parametrize("wrap", [lambda f: f, jax.jit], ids=["plain", "jitted"])
def test_an_array_that_is_closed_over_is_an_argument_of_the_program(wrap):
    data = np.zeros(5_000_000, "f4")
    run(KEY, ula(wrap(lambda x: bowl(x) + jnp.sum(x[0] * data)), 0.1), np.zeros(3), 2)
    program = programs._PROGRAMS.popitem()[1].compiled.result()
    assert program.memory_analysis().argument_size_in_bytes >= data.nbytes


@pytest.mark.parametrize(
    ("potential", "table"),
    [
        (lambda x, y: bowl(x) - jnp.sum(x * y), pd.Series([1.0, 2.0])),
        (lambda x, y: bowl(x, y.to_numpy()), pd.Series([1.0, 2.0])),
        (lambda x, t: bowl(x, t.a * t["b"]), pd.DataFrame({"a": [1, 2], "b": 1.0, "c": "text"})),
        (lambda x, t: bowl(x) - jnp.sum(t @ x), pd.DataFrame({"a": [1.0, 0], "b": [0, 2.0]})),
        (lambda x, names: bowl(x, 1.0 + (names == "b")), np.array(["a", "b"])),
        (lambda x, names: bowl(x, 1.0 + (names == "b")), np.array(["a", "b"], object)),
        (lambda x, days: bowl(x, days.astype(int)), np.array([1, 2], "datetime64[D]")),
    ],
)
def test_tables_and_text_in_args(potential, table):
    np.testing.assert_allclose(centre_of(ula(potential, 1.0, args=(table,))), [1, 2], atol=1e-5)


def test_a_table_that_cannot_be_converted_is_explained():
    y = pd.Series([1.0, 2.0])
    with pytest.raises(TypeError, match="to_numpy"):
        centre_of(ula(lambda x: jnp.sum(x * y), 1.0))


def test_forward_mode_where_reverse_mode_cannot_work():
    def potential(x):
        """A unit bowl at (3, 3), through Newton's square root."""
        square = 1 + jnp.sum((x - 3) ** 2)
        root = jax.lax.while_loop(
            lambda r: jnp.abs(r * r - square) > 1e-5 * square,
            lambda r: (r + square / r) / 2,
            square,
        )
        return root**2 / 2

    np.testing.assert_allclose(centre_of(ula(potential, 1.0)), 3, atol=1e-3)


class Line(eqx.Module):
    weight: jax.Array
    activation: object
    order: jax.Array
    rate: float = 0.5


def test_an_equinox_module_is_a_position(tmp_path):
    def potential(line):
        return bowl(line.activation(line.weight[line.order]), line.rate)

    start = Line(jnp.zeros(2), jnp.negative, jnp.array([1, 0]))
    kernel = jax_plmc.projected_lm(potential, 1.0, gamma=1, centre=start)
    result = run(KEY, kernel, start, 20, num_chains=1000, checkpoint=tmp_path)
    result = run(KEY, kernel, result.chains, 20)
    assert result.draws.activation is jnp.negative and result.draws.order.tolist() == [1, 0]
    assert np.abs(z_score(result.draws.weight[:, 0], -0.5)).max() < 4
    assert "2 parameters" in result.summary()
    assert list(result.to_arviz().posterior.data_vars) == ["weight"]
    assert kernel.step(KEY, kernel.init(start))[0].position.rate == 0.5


@pytest.mark.parametrize(("chosen", "expected"), [(None, "HIGHEST"), ("tensorfloat32", "HIGH")])
def test_products_are_traced_at_full_precision_unless_the_user_chose(chosen, expected):
    design = np.ones((5, 3), "f4")
    kernel, observables = ula(lambda w: bowl(design @ w), 0.1), {"fit": lambda w: design @ w}

    def means(key):
        return run(key, kernel, np.zeros(3), 5, num_chains=4, observables=observables).means

    with jax.default_matmul_precision(chosen):
        products = re.findall(r"stablehlo.dot_general.*", jax.jit(means).lower(KEY).as_text())
    assert len(products) >= 3 and all(f"[{expected}, {expected}]" in p for p in products)
