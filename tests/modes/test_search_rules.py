"""The rules of the search for modes, on mixtures in NumPy. Nothing here runs a chain."""

from types import SimpleNamespace

import numpy as np
import pytest
import scipy

from jax_plmc._adapt import Budget, Fixed, Mixing, Setup, begin
from jax_plmc._modes import (
    Modes,
    catalogue,
    descents,
    gaussians,
    look_among_chains,
    merging,
    search,
    try_candidates,
)
from jax_plmc._modes.gaussians import Mode
from jax_plmc._modes.screening import screened_starts
from jax_plmc._space import Fold, Geometry, Layout

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")  # As in a warm-up.


class Mixture:
    """Stands in for an evaluator. Each part is a weight, a centre and a width."""

    xp = np
    epsilon = 1e-16
    platform = "cpu"
    fold = Fold()
    unfolded = property(lambda self: self)

    def __init__(self, *parts):
        self.weights, self.centres, self.widths = (
            np.array(a, float) for a in zip(*parts, strict=True)
        )
        dim = self.centres.shape[1]
        self.layout = Layout.of(np.zeros(dim))
        self.cost = SimpleNamespace(dim=dim, work=dim, products=0)

    def __call__(self, x):
        z = (x[..., None, :] - self.centres) / self.widths[:, None]
        volumes = z.shape[-1] * np.log(self.widths * (2 * np.pi) ** 0.5)
        terms = np.log(self.weights) - volumes - np.sum(z**2, axis=-1) / 2
        shares = scipy.special.softmax(terms, axis=-1) / self.widths
        return -scipy.special.logsumexp(terms, axis=-1), np.sum(shares[..., None] * z, axis=-2)

    where_valid = __call__


def setup_of(*parts, run=None):
    target = Mixture(*parts)
    starts = np.zeros((1, target.layout.dim))
    return Setup(target, run, np.random.default_rng(0), starts, Budget(10**5, 10**5), Fixed())


def round_at(centre, width=1.0):
    return Geometry(np.array(centre, float), np.full(len(centre), width))


def mode(centre, mass=1.0, width=1.0, **others):
    return Mode(round_at(centre, width), np.log(mass), misfit=0.1, settled=True)._replace(**others)


def chains_at(*centres):
    x = np.repeat(centres, 64 // len(centres), axis=0) + np.random.default_rng(1).normal(
        size=(64, 2)
    )
    return begin(Geometry(x.mean(axis=0), x.std(axis=0)), x)


def masses(modes):
    return np.exp([found.log_mass for found in modes])


TWO = (0.7, [0, 0], 1), (0.3, [12, 0], 0.5)


class TestDescents:
    def test_they_end_once_in_each_mode_with_the_lowest_first(self):
        starts = np.random.default_rng(0).uniform(-2, 14, (50, 2)) * [1, 0.1]
        ends = descents.minima(setup_of(*TWO), chains_at([0, 0]), starts)
        np.testing.assert_allclose(ends, [[12, 0], [0, 0]], atol=0.05)

    def test_a_dip_far_above_the_chains_is_dropped(self):
        setup = setup_of((1, [0, 0], 1), (1e-20, [30, 0], 1))
        assert len(descents.minima(setup, chains_at([0, 0]), np.array([[1.0, 0], [29, 0]]))) == 1

    @pytest.mark.parametrize(("gap", "parted"), [(5.0, False), (7.0, True)])
    def test_a_barrier_is_a_rise_of_four(self, gap, parted):
        """Between unit Gaussians the rise is gap² / 8 − ln 2."""
        target = Mixture((1, [0, 0], 1), (1, [gap, 0], 1))
        assert descents.parted(target, target.centres[0], target.centres[1:]) == [parted]

    def test_a_pass_goes_round_a_hole(self):
        angles = np.linspace(0, np.pi, 30)
        arc = Mixture(*((1, [9 * np.cos(a), 9 * np.sin(a)], 1) for a in angles))
        first, last = arc.centres[:1], arc.centres[-1:]
        assert descents.parted(arc, first[0], last)
        assert descents.passes(arc, round_at([0, 0]), first, last) < arc(first)[0] + 1

    def test_only_what_lies_outside_the_draws_is_beyond_them(self):
        points = np.array([[1.0, 1], [5, 0], [0, -5]])
        assert descents.beyond(chains_at([0, 0]), points).tolist() == [False, True, True]

    def test_screening_finds_a_small_basin_and_nothing_where_there_is_none(self):
        wide = 0.5, np.full(6, 3), 1.5
        setup = setup_of(wide, (0.5, np.full(6, -3), 0.4))
        known = [round_at(*wide[1:])]
        starts = screened_starts(setup, known, 16, thorough=False)
        assert len(starts) == 16 and np.linalg.norm(starts + 3, axis=1).max() < 7
        assert len(screened_starts(setup_of(wide), known, 16, thorough=False)) == 0


class TestGaussians:
    def test_one_is_fitted_for_each_mode_with_its_mass_and_width(self):
        ends = np.array([[12, 0.01], [0, 0], [12.01, 0]])
        found = gaussians.fit_modes(setup_of(*TWO), [mode([0, 0])], ends)
        np.testing.assert_allclose(masses(found), [0.3, 0.7], rtol=0.05)
        np.testing.assert_allclose(
            [f.geometry.widths for f in found], [[0.5] * 2, [1] * 2], rtol=0.1
        )
        assert all(f.settled and f.misfit < gaussians.PLAIN for f in found)

    def test_a_spike_shows_inside_its_slab_and_none_in_a_plain_mode(self):
        centre = np.zeros(8)
        slab = 0.2, centre, 1
        (spike,) = gaussians.nested(setup_of(slab, (0.8, centre, 0.02)), round_at(centre), [centre])
        assert spike.nested and masses([spike]) == pytest.approx(0.8, rel=0.1)
        assert gaussians.nested(setup_of(slab), round_at(centre), [centre]) == []


class TestMerging:
    @pytest.mark.parametrize(
        ("other", "kept"),
        [
            (mode([9, 0], 0.01), True),
            (mode([9, 0], 1e-5), False),
            (mode([900, 0], 1e-5), True),  # For its variance.
            (mode([0.5, 0], 0.9), False),
            (mode([0, 0], 0.9, width=0.01), True),
            (mode([2, 0], 0.1, settled=False), False),
        ],
    )
    def test_a_second_gaussian_stays_if_it_is_distinct_and_matters(self, other, kept):
        assert len(merging.weighty([other, mode([0, 0])])) == 1 + kept

    def test_a_known_one_stays_however_light(self):
        found = merging.weighty([mode([0, 0])], known=[mode([9, 0], 1e-9)])
        np.testing.assert_allclose(masses(found), [1, 1e-9])

    def test_those_with_no_barrier_between_them_share_a_label(self):
        centres = [0, 0], [20, 0], [4, 0], [8, 0]
        target = Mixture(*((1, centre, 1) for centre in centres))
        labels = merging.joined(target, [*map(mode, centres)], np.arange(4), np.zeros(4, bool))
        assert labels[0] == labels[2] == labels[3] != labels[1]


class TestChains:
    @pytest.mark.parametrize(
        ("lead", "misfit", "moves"), [(6, 0.1, True), (6, 3.5, False), (11, np.inf, True)]
    )
    def test_they_move_to_a_rival_whose_lead_a_poor_fit_cannot_explain(self, lead, misfit, moves):
        home = mode([0], misfit=misfit)
        assert search._outweighs(mode([9], mass=np.exp(lead)), home) == moves

    def test_those_that_sit_apart_show_separate_modes_unless_they_have_settled(self):
        setup = setup_of(*TWO)
        state = chains_at([0, 0], [12, 0])
        found = look_among_chains(setup, state, Modes()).separate
        np.testing.assert_allclose(masses(found), [0.7, 0.3], rtol=0.05)
        assert look_among_chains(setup, state._replace(mixing=Mixing(np.True_)), Modes()) == Modes()

    @pytest.mark.parametrize(("crossing", "separate"), [(0.2, 2), (0.6, 0)])
    def test_a_candidate_is_separate_unless_its_chains_cross(self, crossing, separate):
        def run(tuning, chains, length):
            crosses = np.arange(len(chains.x)) < crossing * len(chains.x)
            ends = chains.x * ~crosses[:, None]
            return SimpleNamespace(draws=np.stack([chains.x, ends], axis=1), x=ends)

        candidates = Modes(candidates=[mode([12, 0], 0.3, 0.5)])
        assert (
            len(try_candidates(setup_of(*TWO, run=run), chains_at([0, 0]), candidates).separate)
            == separate
        )

    def test_a_minimum_that_was_left_unweighed_joins_the_ladder(self):
        def run(tuning, chains, length):
            return SimpleNamespace(draws=chains.x[:, None], x=chains.x)

        setup = setup_of((0.5, [0, 0], 1), (0.3, [12, 0], 0.5), (0.2, [0, 15], 1), run=run)
        modes = Modes(candidates=[mode([12, 0], 0.3, 0.5)], unweighed=[np.array([0.0, 15])])
        found = try_candidates(setup, chains_at([0, 0]), modes).separate
        np.testing.assert_allclose(masses(found), [0.5, 0.3, 0.2], rtol=0.05)


class TestCatalogue:
    BOTH = catalogue.Catalogue([mode([0, 0], 0.7), mode([12, 0], 0.3, 0.5)], np.arange(2))

    def draws(self, second):
        rng = np.random.default_rng(0)
        there = np.arange(1000)[:, None] < 1000 * second
        return np.where(
            there, [12, 0] + 0.5 * rng.normal(size=(1000, 2)), rng.normal(size=(1000, 2))
        )

    def failed(self, listed, draws):
        found = catalogue.check_catalogue(setup_of(*TWO), listed, draws, log_z=0)
        return [name for name, finding in found.items() if finding.failed]

    def test_the_draws_must_reach_each_heavy_mode(self):
        assert self.failed(self.BOTH, self.draws(0.3)) == []
        assert self.failed(self.BOTH, self.draws(0.01)) == ["mode_not_reached"]

    def test_a_last_round_that_found_mass_leaves_the_search_unfinished(self):
        assert self.failed(self.BOTH._replace(fresh=0.3), self.draws(0.3)) == ["search_unfinished"]

    def test_the_summary_has_the_shares_of_the_draws(self):
        said = catalogue.described(self.BOTH, self.draws(0.25))
        assert said == "modes: 2 found, with weights of about 0.75 0.25"
