"""Which symmetries are found. Nothing here runs a chain."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from common import bowl

from jax_plmc._adapt import Mixing, Setup, begin
from jax_plmc._engine import HostEvaluator
from jax_plmc._modes import Modes, find_fold
from jax_plmc._modes.gaussians import Mode
from jax_plmc._modes.rotations import blocks_of
from jax_plmc._potential import Potential
from jax_plmc._space import Geometry, Layout, Turn

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # As in a warm-up.

T = np.linspace(-3, 3, 40)


def parts_of(potential, centre, width=0.01, others=(), separate=True):
    """Return the fold's parts, for chains around a centre that have tried to settle, and failed."""
    layout = Layout.of(centre)
    target = HostEvaluator(Potential(potential).trace(layout), layout)
    rng = np.random.default_rng(0)
    centres = [np.asarray(layout.ravel(point), float) for point in (centre, *others)]
    modes = [Mode(Geometry(middle, np.full(layout.dim, width))) for middle in centres]
    state = begin(modes[0].geometry, centres[0] + width * rng.standard_normal((512, layout.dim)))
    setup = Setup(target, None, rng, None, None, None)
    found = Modes(separate=modes if separate else ())
    return find_fold(setup, state._replace(mixing=Mixing()), found, tried=True).parts


def fitted_by(model, truth):
    return lambda w: 20 * bowl(model(w), model(truth))


def flat_network(w, activation=jnp.tanh):
    slope, bias, height = w[:-1].reshape(3, -1)
    return activation(T[:, None] * slope + bias) @ height + w[-1]


@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize(("activation", "signs"), [(jnp.tanh, [1, -1]), (jax.nn.softplus, [1])])
def test_the_units_of_a_network_are_found_in_a_flat_vector(size, activation, signs):
    truth = np.random.default_rng(1).normal(0, 1.5, 3 * size + 1)
    (part,) = parts_of(fitted_by(lambda w: flat_network(w, activation), truth), truth)
    np.testing.assert_array_equal(part.units, np.arange(3 * size).reshape(3, -1).T)
    assert part.signs.tolist() == signs


def test_each_hidden_layer_has_its_own_units_and_neither_judges_by_the_weights_between():
    def network(w):
        return jnp.tanh(jnp.tanh(T[:, None] * w["a"] + w["b"]) @ w["c"] + w["d"]) @ w["e"]

    rng = np.random.default_rng(1)
    shapes = {"a": 3, "b": 3, "c": (3, 2), "d": 2, "e": 2}
    truth = {name: rng.normal(0, 1.5, shape) for name, shape in shapes.items()}
    second, first = parts_of(fitted_by(network, truth), truth)
    assert first.units.tolist() == [[0, 3, 6, 7], [1, 4, 8, 9], [2, 5, 10, 11]]
    assert second.units.tolist() == [[6, 8, 10, 12, 14], [7, 9, 11, 13, 15]]
    assert not first.weights[:, 2:].any()
    assert not second.weights[:, :3].any()


@pytest.mark.parametrize("size", [2, 4])
@pytest.mark.parametrize("last", [jnp.zeros_like, jnp.negative], ids=["last", "centred"])
def test_labels_change_places_with_their_shares(size, last):
    def density(p):
        shares = jax.nn.softmax(jnp.append(p["logits"], last(p["logits"].sum())))
        return jnp.exp(-((T[:, None] - p["means"]) ** 2)) @ shares

    truth = {"logits": np.linspace(0.3, 1, size - 1), "means": np.linspace(-2, 2, size)}
    (part,) = parts_of(fitted_by(lambda p: 10 * density(p), truth), truth)
    assert part.copies == math.factorial(size)
    assert part.shares.entries.tolist() == list(range(size - 1))


def test_priors_that_differ_a_little_break_the_symmetry():
    truth = np.random.default_rng(1).normal(0, 1.5, 7)
    even = fitted_by(flat_network, truth)
    assert parts_of(lambda w: even(w) + 0.02 * (w[0] + w[3]), truth) == ()


def test_a_change_of_sign_takes_in_the_entries_near_zero_and_leaves_out_the_rest():
    def potential(x):
        return 50 * ((x[0] ** 2 - 4) ** 2 + (x[0] * x[1] - 0.004) ** 2 + (x[2] - 1) ** 2)

    centre = np.array([2, 0.002, 1])
    (part,) = parts_of(potential, centre, others=[centre * [-1, -1, 1]])
    assert part.units.tolist() == [[0, 1]]


def test_copies_with_no_barrier_between_them_are_left_alone():
    assert parts_of(bowl, np.zeros(4), width=1, separate=False) == ()


def test_two_leaves_that_turn_together_are_one_block():
    layout = Layout.of({"u": np.zeros((3, 2)), "v": np.zeros((2, 4))})
    both = [[0, 1], [2, 3], [4, 5], [6, 10], [7, 11], [8, 12], [9, 13]]
    assert both in [block.tolist() for block in blocks_of(layout)]


@pytest.mark.parametrize("tilt", [0, 1])
def test_loadings_turn_unless_a_term_holds_them(tilt):
    truth = np.array([[2.0, 0], [0.5, 1.5], [1, -1]])
    even = fitted_by(lambda w: w @ w.T, truth)
    parts = parts_of(lambda w: even(w) + tilt * w[0].sum(), truth, separate=False)
    turned = [part.entries.tolist() for part in parts if isinstance(part, Turn)]
    assert turned == ([] if tilt else [[[0, 1], [2, 3], [4, 5]]])


def test_like_particles_get_no_spring():
    def potential(x):
        return jnp.sum((jnp.sum((x - jnp.roll(x, 1, axis=0)) ** 2, axis=1) - 3) ** 2) + bowl(x)

    angles = 2 * np.pi * np.arange(3) / 3
    parts = parts_of(potential, np.stack([np.cos(angles), np.sin(angles)], axis=1))
    assert not any(isinstance(part, Turn) for part in parts)
