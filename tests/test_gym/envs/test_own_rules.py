"""Scenarios with their own fusion, detectors and formulas, in the envs."""

import json
import pickle
import time

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import (
    AS_FORMULAS,
    CHANGED,
    EVERYTHING,
    OWN_RULES,
    SMALL,
    TINY,
    UNEQUAL,
    changed_scenarios,
    quietly,
)
from crmac_gym import CrmacEnv, Scenario, ScenarioWarning
from crmac_gym.envs.batch import Batch
from crmac_gym.scenario import as_stored
from helpers import DATA, play, random_actions, run_python
from oracle import Oracle

UNQUANTISED = {"quantised": False, "actions": "box"}


@settings(max_examples=60)
@given(changed_scenarios(most_users=3), st.integers(0, 99))
def test_every_step_is_the_outcome_that_the_model_gives(scenario, seed):
    oracle, users = Oracle(scenario), scenario.n_users
    env, twin = (
        CrmacEnv(scenario, observations="multidiscrete", rewards=r) for r in ("sampled", "expected")
    )
    before, episode = env.reset(seed=seed)[0][-users:].tolist(), env.episode
    twin.reset(seed=seed)
    for slot, action in enumerate(random_actions(env, seed)):
        outcomes = list(oracle.outcomes(episode.g[slot], episode.h[slot], before, action))
        observation, reward, _, _, info = env.step(action)
        chance, throughput, cost, left = outcomes[int(2 * env.last_slot.pu + env.last_slot.busy)]
        assert chance > 0
        assert (info["throughput"], info["cost"]) == pytest.approx((throughput, cost), abs=1e-12)
        assert reward == pytest.approx(throughput - scenario.price * cost, abs=1e-12)
        before = observation[-users:].tolist()
        assert tuple(before) == oracle.recharged(left, episode.harvest_uj[slot])
        mean = sum(odds * (gain - scenario.price * loss) for odds, gain, loss, _ in outcomes)
        assert twin.step(action)[1] == pytest.approx(mean, abs=1e-12)


@pytest.mark.filterwarnings("ignore:fusion = 9")
@pytest.mark.parametrize(
    ("fusion", "alarms"), [("or", 1), ("and", 4), ("majority", 2), (3, 3), (9, 4), ("3", 3)]
)
def test_the_verdict_needs_so_many_of_the_four_who_take_part(fusion, alarms):
    for firing in range(5):
        chances = [1.0] * firing + [0.0] * (4 - firing) + [1.0]
        env = CrmacEnv(n_users=5, fusion=fusion, detection=chances, false_alarm=chances)
        env.reset(seed=0), env.step([0, 1, 1, 1, 1, 0])
        assert env.last_slot.busy == (firing >= alarms)
        env.step([0] * 6)
        assert not env.last_slot.busy


@pytest.mark.parametrize("rewards", ["sampled", "expected"])
@pytest.mark.parametrize(
    ("scenario", "forms"),
    [
        (CHANGED, UNQUANTISED),
        (EVERYTHING.replace(**OWN_RULES), {}),
        (TINY.replace(battery_formula="0.4", pu_correlation=0.5), {}),
    ],
    ids=["unquantised", "memory", "a battery alone"],
)
def test_a_batch_plays_as_single_envs_do(scenario, forms, rewards):
    envs = [CrmacEnv(scenario, horizon=8, rewards=rewards, **forms) for _ in range(5)]
    batch = Batch(envs[0].problem, len(envs))
    batch.start(batch.draw(np.random.default_rng(0)))
    for env, episode in zip(envs, batch.episodes, strict=True):
        env.reset(options={"episode": episode})
    for actions in zip(*(random_actions(env, seed) for seed, env in enumerate(envs)), strict=True):
        paid = batch.step(np.array(actions))
        for row, (env, action) in enumerate(zip(envs, actions, strict=True)):
            observation, reward, _, _, info = env.step(action)
            assert observation.tolist() == batch.observations()[row].tolist()
            assert reward == pytest.approx(paid[row], abs=1e-14)
            assert info == pytest.approx({key: x[row] for key, x in batch.info().items()})
            assert np.hstack(env.last_slot) == pytest.approx(np.hstack(batch.last_slot.row(row)))


@pytest.mark.parametrize("forms", [{}, {"rewards": "expected"}, UNQUANTISED])
@pytest.mark.parametrize(
    "changes",
    [
        AS_FORMULAS,
        {"throughput_formula": AS_FORMULAS["throughput_formula"], "interference_counts": "always"},
        {"throughput_formula": AS_FORMULAS["throughput_formula"], "pu_activity": 0},
        {"cost_formula": AS_FORMULAS["cost_formula"]},
    ],
)
def test_the_stock_rules_written_out_give_the_same_episodes(changes, forms):
    written = CrmacEnv(UNEQUAL, horizon=60, **changes, **forms)
    stock = CrmacEnv(written.scenario.replace(**dict.fromkeys(AS_FORMULAS)), **forms)
    written.reset(seed=3), stock.reset(seed=3)
    actions = random_actions(stock)
    for own, usual in zip(play(written, actions), play(stock, actions), strict=True):
        assert own[0] == pytest.approx(usual[0], abs=1e-12)
        assert own[-1] == pytest.approx(usual[-1], abs=1e-12)


@pytest.mark.parametrize("rewards", ["sampled", "expected"])
def test_a_user_who_cannot_sense_has_a_power_of_plus_zero(rewards):
    env = CrmacEnv(initial_battery_uj=0, throughput_formula="sum(exp(-1 / p))", rewards=rewards)
    env.reset(seed=0)
    assert env.step([0, 1, 1])[1] == 0


@pytest.mark.parametrize("rewards", ["sampled", "expected"])
@pytest.mark.parametrize(
    ("changes", "outcome"),
    [
        ({"cost_formula": "log(sum(a))"}, r"-inf .* a = \[0.0, 0.0\]"),
        ({"battery_formula": "left + 0.4 + 0 / (left - 0.3)"}, r"nan .* left = \[0.3, 0.3\]"),
    ],
)
def test_both_kinds_of_env_show_the_outcome_that_has_no_value(changes, outcome, rewards):
    env = CrmacEnv(TINY, rewards=rewards, quantised=False, **changes)
    batch, idle, senses = Batch(env.problem, 200), [0, 0, 0], [0, 1, 1]
    bad, good = (idle, senses) if "cost_formula" in changes else (senses, idle)
    env.reset(seed=0), batch.start(batch.draw(np.random.default_rng(0)))
    for step in (lambda: env.step(bad), lambda: batch.step([good] * 199 + [bad])):
        with pytest.raises(ValueError, match=f"^{next(iter(changes))} = .* gives {outcome}"):
            step()


def test_one_env_with_formulas_starts_without_numba():
    program = f"""
import sys, crmac_gym
env = crmac_gym.CrmacEnv(**{AS_FORMULAS})
env.reset(), env.step([0, 1, 1]), env.last_slot
print("numba" in sys.modules)
"""
    assert run_python("-c", program).split() == ["False"]


def test_an_emptied_battery_has_nothing_left_and_no_less():
    env = CrmacEnv(TINY, horizon=300, battery_formula="sqrt(left) ** 2 + harvest", **UNQUANTISED)
    env.reset(seed=0)
    assert min(step[0][-1] for step in play(env, random_actions(env))) >= 0


def test_between_sensing_times_a_table_of_chances_is_interpolated():
    env = CrmacEnv(CHANGED, throughput_formula="busy * pu", rewards="expected", **UNQUANTISED)
    env.reset(seed=0)
    assert env.step([0.0, 1, -1])[-1]["throughput"] == pytest.approx(0.5 * 0.8)


@pytest.mark.parametrize(
    ("field", "value", "cause"),
    [
        ("fusion", "majorty", "Did you mean 'majority'"),
        ("fusion", 0, "at least 1"),
        ("fusion", 1.5, "whole number"),
        ("fusion", True, "finite number"),
        ("detection", 90, "from 0 to 1"),
        ("detection", [0.9] * 3, "each of the 2 users"),
        ("detection", [[0.9, 0.9]], "each of the 2 sensing times"),
        ("false_alarm", [[[0.1]]], "a row for each sensing time"),
        ("throughput_formula", "w * p * h", r"put sum\(...\) around it"),
        ("throughput_formula", "sum(p) * price", "the solvers vary it"),
        ("throughput_formula", "__import__('os').getcwd()", "not allowed"),
        ("throughput_formula", "1+" * 600 + "1", "1,000 characters"),
        ("cost_formula", "sum(served)", "may not use 'served'"),
        ("cost_formula", "sum(p) / pu_activty", "Did you mean 'pu_activity'"),
        ("cost_formula", "sum([1, 2, 3] * p)", "each of 2 users"),
        ("cost_formula", "", "syntax"),
        ("cost_formula", len, "as text"),
        ("battery_formula", "left - spent", "may not use 'spent'"),
        ("battery_formula", "left + harvst", "Did you mean 'harvest'"),
        ("battery_formula", "log(left) + harvest", r"gives -inf .* left = 0\.0"),
        ("battery_formula", "left + sum(harvest) / 2", "takes 'harvest' over all users"),
        ("battery_formula", "min([1, 2] * left)", "takes 'left' over all users"),
        ("cost_formula", "sum(p) * harvest_uj", "it is not one number"),
        ("battery_formula", "9**9**9", "gives inf"),
        ("battery_formula", "left + 1e308", "Sums of it would overflow"),
    ],
)
def test_a_bad_rule_is_refused_at_once_by_its_field(field, value, cause):
    started = time.process_time()
    with pytest.raises(ValueError, match=f"^{field} = .*{cause}"):
        SMALL.replace(**{field: value})
    assert time.process_time() - started < 1


@pytest.mark.parametrize("rewards", ["sampled", "expected"])
def test_only_an_outcome_that_can_happen_must_have_a_value(rewards):
    env = CrmacEnv(TINY, cost_formula="1 / (1 - busy)", access="chosen", rewards=rewards)
    env.reset(seed=0)
    assert env.step([0, 1, 1])[-1]["cost"] == 1
    never = {"n_users": 3, "fusion": "and", "detection": 1, "false_alarm": [0, 0.3, 0.6]}
    env = CrmacEnv(TINY, cost_formula="1 / (1 - busy + pu)", rewards=rewards, **never)
    env.reset(seed=0)
    assert env.step([0, 1, 1, 1])[-1]["cost"] == pytest.approx(1)
    env = CrmacEnv(TINY, cost_formula="log(sum(a))", rewards=rewards)
    env.reset(seed=0)
    assert env.step([0, 1, 0])[-1]["cost"] == 0
    with pytest.raises(ValueError, match=r"cost_formula .* gives -inf .* a = \[0.0, 0.0\]"):
        env.step([0, 0, 0])


@pytest.mark.parametrize("formula", ["0.99 * left + harvest", "left + harvest - [0, 0.02]"])
def test_a_battery_formula_that_rounding_undoes_warns(formula):
    with pytest.warns(ScenarioWarning, match="battery_formula .* undoes 100% .* lower quantum_uj"):
        SMALL.replace(battery_formula=formula)
    SMALL.replace(battery_formula=formula, quantum_uj=0.005)


@pytest.mark.parametrize(
    ("formula", "change"),
    [
        ("left + 0.05 * harvest", "undoes 100% of what a harvest adds"),
        ("0.99 * left + 0.5 * harvest", "undoes 100% of what an idle battery gains or loses"),
        ("left + harvest - 0.055", "adds 8.% to what it changes"),
    ],
)
def test_rounding_warns_of_each_effect_and_in_both_directions(formula, change):
    with pytest.warns(ScenarioWarning, match=f"battery_formula .* {change}; lower quantum_uj"):
        SMALL.replace(battery_formula=formula)
    SMALL.replace(battery_formula=formula, quantum_uj=0.005)


def test_a_lossy_charger_is_fitted_to_harvests_beyond_its_battery():
    lossy, bursts = quietly(SMALL, battery_formula="left + 0.02 * harvest"), [0, 30, 30, 0, 20]
    assert lossy.fit(harvest_uj=bursts * 4).harvest_uj.values.tolist() == [0, 20, 30]


def test_a_copy_without_memory_keeps_what_its_formulas_meant():
    scenario = TINY.replace(pu_correlation=0.25, cost_formula="4 * pu_correlation")
    env = CrmacEnv(scenario.without_memory())
    env.reset(seed=0)
    assert (env.scenario.memory, env.step([0, 0, 0])[-1]["cost"]) == ((), 1)


def test_own_rules_are_stored_and_stock_ones_are_not():
    exact = CHANGED.replace(false_alarm=0)
    assert Scenario.from_dict(json.loads(json.dumps(as_stored(exact.to_dict())))) == exact
    assert Scenario.from_file(DATA / "scenario-own-rules.toml") == Scenario(
        sensing_times_ms=[0.2, 0.6], **OWN_RULES
    )
    assert not OWN_RULES.keys() & as_stored(TINY.to_dict()).keys()
    assert None not in TINY.to_dict().values()  # which TOML could not hold
    assert CHANGED.replace(**dict.fromkeys(OWN_RULES, "none")).own_rules() == ()


def test_an_env_with_formulas_can_be_pickled_in_mid_episode():
    env = CrmacEnv(CHANGED)
    env.reset(seed=0), env.step([1, 2, 3])
    assert play(pickle.loads(pickle.dumps(env)), [[0, 3, 2]] * 2) == play(env, [[0, 3, 2]] * 2)


def test_a_subclass_may_have_attributes_of_these_names():
    class Voting(CrmacEnv):
        def __init__(self):
            self.fusion = "weighted"
            super().__init__(detection=0.9)

    assert (Voting().fusion, Voting().detection) == ("weighted", 0.9)


def test_expected_rewards_heed_the_pus_last_state():
    env = CrmacEnv(TINY, horizon=30, pu_correlation=0.8, cost_formula="pu", rewards="expected")
    env.reset(seed=0)
    was_on_air = [env.episode.pu_active_before, *env.episode.pu_active[:-1]]
    costs = [step[-1]["cost"] for step in play(env, random_actions(env))]
    assert costs == pytest.approx(0.1 + 0.8 * np.array(was_on_air))


def test_a_frame_shows_nothing_sent_after_a_busy_verdict():
    env = CrmacEnv(detection=1, false_alarm=1, render_mode="ansi")
    env.reset(seed=0), env.step([0, 6, 6])
    assert env.render().count("sent 0.00 of 1.00 mW") == 2
