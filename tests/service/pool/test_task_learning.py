"""What a pool learns from tasks whose ends only its own polls show."""

from statistics import fmean

import pytest

from cardlb_service.pool.tasks.task import Answer
from tests.service.pool.overload import poisson
from tests.service.pool.task_player import TaskPlayer, round_robin_mean


def in_odd_unit(calls):
    for call in calls:
        call.tag *= 37
    return calls


@pytest.mark.parametrize("settings", [{}, {"policy": "balanced"}, {"queue": "worker"}])
def test_tasks_take_a_third_of_round_robins_time_with_three_polls_each_at_most(settings):
    player, calls = TaskPlayer(**settings), in_odd_unit(poisson(3000, 0.8, 10, noise=0.05))
    player.play(calls)
    assert fmean(call.ended - call.at for call in calls) < round_robin_mean(calls) / 3
    assert player.agenda.polls <= 3 * len(calls)


def test_sizes_and_speeds_are_learned_without_the_time_in_the_workers_queue():
    player = TaskPlayer({"a": 0.5})
    player.play(in_odd_unit(poisson(2500, 0.78, 2, noise=0.0)))
    slow, usual = player.bench.backend("a").speed, player.bench.backend("b").speed
    assert slow / usual == pytest.approx(0.5, rel=0.2)
    assert player.pool.sizer.seconds(0, 37 * 0.2) / usual == pytest.approx(0.2, rel=0.15)


@pytest.mark.parametrize("scv", [0.01, 1, 10])
def test_with_no_estimates_polls_stay_few_and_it_is_no_worse_than_round_robin(scv):
    player, calls = TaskPlayer(), poisson(2000, 0.8, scv)
    player.play(calls)
    assert player.agenda.polls <= 3 * len(calls)
    assert fmean(call.ended - call.at for call in calls) < 1.1 * round_robin_mean(calls)


@pytest.mark.parametrize(
    ("always", "advice"),
    [(Answer.GONE, "check task.poll"), (Answer.RUNNING, "if some have, check task.done")],
)
def test_a_rule_that_does_not_fit_the_workers_is_warned_of_once(caplog, always, advice):
    player = TaskPlayer(timeouts={"task": 60})
    player._answer = lambda task: player.pool.tasks.hear(task, always, player.bench.now, own=True)
    player.play(poisson(30, 0.5))
    assert caplog.text.count(advice) == 1


def test_one_that_fits_is_not(caplog):
    TaskPlayer().play(poisson(300, 0.5))
    assert "check task" not in caplog.text
