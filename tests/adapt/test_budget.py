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
