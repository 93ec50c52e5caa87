"""The learners and the commands on a model that declares one of everything."""

import json

import numpy as np
import pytest
import torch

from cases import TINY
from crmac_agents.bench.leaderboard import costliest_states
from crmac_agents.labels import field_label, field_setting
from crmac_agents.learners import hyperparameters, learner_class
from crmac_agents.learners.policy_file import load_policy, save_policy
from crmac_agents.report.analysis import _map_states, _policy_map
from crmac_agents.results import PlayedEpisode, RegretSplits, load_results
from crmac_agents.runs import resume, train
from crmac_agents.sweep import plan_grid
from crmac_baselines import evaluate, make_policy
from crmac_baselines.scoring.diagnosis import CostlyState
from crmac_gym import CrmacEnv, SlotHistory

# An action is [τ, u, u, boost, boost, mode]. An observation ends [b, b, sun, wear, wear].
DECLARED = TINY.replace(
    constants={"eta": 0.5},
    choices={"boost": {"values": [0, 1, 2.5]}, "mode": {"values": [0, 1], "shared": True}},
    inputs={
        "sun": {"distribution": {"values": [0, 2], "probabilities": [0.5, 0.5]}, "shared": True}
    },
    events={"ok": {"probability": "eta * (p > 0)"}},
    variables={"wear": {"max": 2, "next": "wear + boost - ok"}},
    allowed_formula="wear < 2",
    throughput_formula="sum(ok * (1 + boost)) * (1 + (mode == (sun > 0)))",
)
QUICK = {"n_envs": 16, "net_arch": [8], "batch_size": 80, "steps": 320}


def learner(name="ppo", scenario=DECLARED, **changes):
    return learner_class(name)(scenario, hyperparameters(name, QUICK | changes), 0)


def test_users_who_trade_places_trade_their_own_choices_and_keep_the_shared_ones():
    trained = learner()
    seen = np.random.default_rng(0).random((20, 10), np.float32)
    traded = seen[:, [0, 2, 1, 4, 3, 6, 5, 7, 9, 8]]

    def logits(observations):
        policy = trained.model.policy
        with torch.no_grad():
            outputs = policy.action_net(policy.extract_features(torch.as_tensor(observations)))
        return np.split(outputs.numpy(), np.cumsum(policy.action_space.nvec)[:-1], axis=1)

    before, after = logits(seen), logits(traded)
    assert not np.allclose(before[3], before[4], atol=1e-5)
    for entry, other in enumerate([0, 2, 1, 4, 3, 5]):
        assert before[entry] == pytest.approx(after[other], abs=1e-7)
    own = trained.model.predict(seen, deterministic=True)[0]
    assert trained.policy().predict(seen)[0].tolist() == own.tolist()


def test_a_power_is_credited_with_its_users_variables_and_a_choice_with_everyones():
    trained = learner(user_credit=True)
    trained.learn(lambda: None)
    model, weights = trained.model, torch.tensor([9.0, 9, 9, 9, 9, 2, 3, 9, 4, 5])
    model.policy.predict_values = lambda seen: seen @ weights
    seen = model.rollout_buffer.observations
    worth = (seen[1] - seen[0]) * weights.numpy()
    own = (worth[:, 5:7] + worth[:, 8:]).T
    total = own.sum(axis=0)
    credit = model._in_stores().reshape(6, *seen.shape[:2]).numpy()
    assert worth[:, 8:].any()
    assert credit[:, 0] == pytest.approx(np.vstack([total, own, total, total, total]), abs=1e-6)


def test_the_post_decision_learner_refuses_by_field():
    with pytest.raises(ValueError, match="choices, inputs, events, variables, allowed_formula"):
        train("post-decision", DECLARED)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.parametrize("name", ["ppo", "ppo-lagrangian", "dqn", "sac", "ippo"])
def test_a_deep_learner_trains_and_resumes(name, tmp_path, monkeypatch):
    monkeypatch.setattr("crmac_agents.runs._CURVE_USER_SLOTS", 600)
    early = {"learning_starts": 100} if name in ("dqn", "sac") else {}
    train(name, DECLARED, hyperparameters=QUICK | early, out=tmp_path)
    run = resume(tmp_path, 640)
    assert run.scenario == DECLARED
    assert run.record.steps == 640
    assert evaluate(run.policy, DECLARED).regret > 0


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_history_leaves_out_a_user_that_was_barred(tmp_path):
    scenario = DECLARED.replace(pu_correlation=0.5, pu_feedback=False, horizon=12)
    trained = learner(scenario=scenario, history=2)
    save_policy(trained.policy(), tmp_path / "policy.npz")
    policy, env = load_policy(tmp_path / "policy.npz"), SlotHistory(CrmacEnv(scenario), 2)
    policy._actions = lambda _: np.array([[0, 1, 1, 2, 0, 0]])  # user 1 wears out at once
    seen, state = env.reset(seed=0)[0], None
    for _ in range(4):
        action, state = policy.predict(seen[:11], state)
        seen = env.step(action)[0]
        assert state[0, int(env.unwrapped.last_slot.busy)].tolist() == seen[11:].tolist()
    assert env.unwrapped.last_slot.asked_uj[0] == 0


def test_a_costly_state_shows_its_declared_names():
    state = CostlyState(
        *(0, [1], [1], [0.2], 1, 1, 1),
        action=[1, 1, 0, 2, 0, 1],
        optimal_action=[0, 0, 0, 0, 1, 0],
        declared={"sun": [2], "wear": [0, 1]},
    )
    splits = RegretSplits(regret=1, by_slot=[], by_battery=[], by_decision={}, costliest=[state])
    header, [row] = costliest_states(RegretSplits(**splits.model_dump()), DECLARED)
    assert dict(zip(header[4:-1], row[4:-1], strict=True)) == {
        "sun": "2",
        "wear": "0 1",
        "action": "0.6 ms: 0 mW, out; boost 2.5 0; mode 1",
        "optimal": "nobody senses; boost 0 1; mode 0",
    }


def test_an_episode_without_declared_names_is_stored_without_the_key():
    lists = dict.fromkeys(["pu_active", "power_mw", "battery_uj", "queue", "collected_uj"], ())
    assert PlayedEpisode(policy="dp", **lists).model_dump().keys() == {"policy", *lists}


def test_a_map_shows_a_barred_user_as_sitting_out():
    scenario = DECLARED.replace(allowed_formula="(h > 1) * (sun == 2)")
    lists = dict.fromkeys(["pu_active", "power_mw", "battery_uj", "queue", "collected_uj"], ())
    declared = {"wear": [[0, 0], [1, 0], [0, 1]]}
    states, caption = _map_states(scenario, PlayedEpisode(policy="dp", declared=declared, **lists))
    weak, strong = _policy_map(make_policy("full-power", scenario), states).power_mw
    assert set(weak) == {None}
    assert strong[-1] > 0
    assert "sun is 2. The value of wear is 0, 0." in caption


def test_a_declared_name_is_its_own_label():
    assert field_label("constants.eta", ()) == "eta"
    assert field_setting("variables.wear.max", 3) == "max of wear 3"


@pytest.mark.parametrize(
    ("key", "cause"),
    [
        ("constants.etta", "Did you mean 'eta'"),
        ("constants.eta.mean", "has no parts"),
        ("variables.wear.maks", "maks"),
        ("arrivals.mean", "set arrivals whole|has no mean"),
        ("h.maen", "maen"),
    ],
)
def test_a_sweep_refuses_a_name_that_no_point_could_set(key, cause):
    with pytest.raises(ValueError, match=cause):
        plan_grid(DECLARED, {"horizon": [2, 3], key: [1, 2]}, ["dp"], [0], {}, None)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_commands(crmac, tmp_path):
    (tmp_path / "own.json").write_text(json.dumps(DECLARED.to_dict()))
    best = crmac("solve --scenario own.json --set constants.eta=0.9 --json").json
    line = "sweep --scenario own.json --vary constants.eta=0.5,0.9 --policy dp --jobs 1 --json"
    low, high = (row["episode_return"] for row in crmac(f"{line} --out sweep").json)
    assert low < high == pytest.approx(best["episode_return"])
    assert "regret from choices" in crmac("evaluate random --scenario own.json --diagnose").out
    assert not crmac("bench random --scenario own.json --out report").status
    results = load_results(tmp_path / "report" / "results.json")
    assert list(results.episode.declared) == ["sun", "wear", "boost", "mode", "ok"]
    assert "<th>wear</th>" in (tmp_path / "report" / "report.html").read_text(encoding="utf-8")
