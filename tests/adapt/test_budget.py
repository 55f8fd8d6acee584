from jax_plmc._adapt import Aim, Budget
from jax_plmc._engine import Cost


def budget(work=10**4, **options):
    cost = Cost(dim=10, noise_size=10, width=work, work=work, operations=1, unsplit=1)
    usual = {"dense": False, "max_steps": None, "traced": False, "will_warn": False, "aim": Aim()}
    return Budget.of(cost, "cpu", **usual | options)


def test_it_shrinks_with_the_price_of_a_gradient_within_the_manuals_range():
    free, middling, costly = (budget(work) for work in (1, 10**4, 10**9))
    assert 600_000 == free.run > middling.run > costly.run == 5000
    assert [b.affordable_ess(100) for b in (free, costly)] == [10_000, 2500]


def test_a_trace_and_a_run_that_will_warn_get_less():
    assert budget(traced=True).run == 5000
    assert budget(will_warn=True).run < budget().run / 10


def test_the_users_limit_holds_for_the_run_and_the_warm_up_in_any_case():
    limited = budget(max_steps=700, will_warn=True)
    assert limited.run == limited.warm_up == 700
    assert max(limited.to_arrive, limited.for_a_window_in_one_mode, limited.for_a_trajectory) < 350


def test_an_optional_phase_gets_a_share_of_what_the_request_will_cost():
    small, large = (budget(10**7, aim=aim) for aim in (Aim(16, 32, 400), Aim(1024, 100, 10_000)))
    assert small.for_the_answer(time=10) == 2.5 * 10 * 16 + 400 * 10
    assert large.for_the_answer(time=1, gradients=4) == 4 * (2.5 + 100) * 1024
    assert all(b.for_an_optional_phase(10) < b.for_the_answer(10) for b in (small, large))


def test_it_may_outlast_an_answer_that_costs_far_less_than_compilation():
    free = budget(1, aim=Aim(16, 32, 400))
    assert free.for_the_answer(10) < free.for_an_optional_phase(10) < free.cheap


def test_the_users_min_ess_never_gives_way():
    assert budget(10**9, aim=Aim(ess=50_000)).wanted_ess(100) == 50_000
