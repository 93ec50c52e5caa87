"""Regret in `info`, for one env and for both libraries' vector envs."""

import sys

import gymnasium as gym
import numpy as np
import pytest

import crmac_baselines
from cases import ENDLESS, EVERYTHING, HIDDEN, QUEUED, TINY
from crmac_baselines import RecordRegret, evaluate, make_policy
from crmac_gym import CrmacEnv, Episode
from helpers import needs_native_vector, random_actions
from oracle import Oracle

KEYS = "regret", "episode_regret"


def test_each_slots_regret_is_what_its_action_loses_in_the_explicit_mdp():
    alone = TINY.replace(n_users=1)
    mdp, env = Oracle(alone).tabulate(), RecordRegret(CrmacEnv(alone, actions="discrete"))
    values = mdp.action_values()
    for seed in range(5):
        (observation, info), total = env.reset(seed=seed), 0
        assert (info["regret"], info["episode_regret"]) == (0, 0)
        for slot, action in enumerate(random_actions(env, seed)):
            state = np.abs(mdp.observations(slot) - observation).sum(axis=1).argmin()
            total += (loss := values[slot, state].max() - values[slot, state, action])
            observation, *_, info = env.step(action)
            assert [info[key] for key in KEYS] == pytest.approx([loss, total], abs=1e-12)


@needs_native_vector
@pytest.mark.parametrize(
    "scenario",
    [EVERYTHING, QUEUED, ENDLESS.replace(horizon=400)],
    ids=["memory", "queue", "endless"],
)
def test_its_mean_is_the_exact_regret_with_exploration_counted(scenario):
    count = 100 if scenario.continuing else 4000
    envs = crmac_baselines.VectorRecordRegret(gym.make_vec("CRMAC-v0", count, scenario=scenario))
    policy, seen = make_policy("myopic", scenario, epsilon=0.2, seed=0), envs.reset(seed=0)[0]
    for _ in range(scenario.horizon):
        seen, *_, info = envs.step(policy.predict(seen)[0])
    regrets = info["episode_regret"]
    assert abs(regrets.mean() - evaluate(policy, envs).regret) < 4 * regrets.std() / count**0.5


def singles(mode):
    """Sub-envs that each record their own regret, which is what the vector form must give."""
    return gym.vector.SyncVectorEnv([lambda: RecordRegret(CrmacEnv(TINY))] * 3, autoreset_mode=mode)


@needs_native_vector
@pytest.mark.parametrize(
    ("mode", "native"),
    [
        ("NextStep", True),
        ("SameStep", True),
        ("NextStep", False),
        ("SameStep", False),
        ("Disabled", False),
    ],
)
def test_the_vector_form_gives_what_its_envs_would_in_every_autoreset_mode(mode, native):
    mode = gym.vector.AutoresetMode(mode)
    if native:
        inner = gym.make_vec("CRMAC-v0", 3, scenario=TINY, autoreset_mode=mode)
    else:
        inner = gym.vector.SyncVectorEnv([lambda: CrmacEnv(TINY)] * 3, False, autoreset_mode=mode)
    pair = crmac_baselines.VectorRecordRegret(inner), singles(mode)
    pair[0].action_space.seed(0)
    infos = [[envs.reset(seed=[1, 2, 3])[1] for envs in pair]]
    for step in range(11):
        actions = pair[0].action_space.sample()
        steps = [envs.step(actions) for envs in pair]
        infos.append([one[-1] for one in steps])
        if "final_info" in infos[-1][1]:
            infos.append([info["final_info"] for info in infos[-1]])
        mask = steps[0][2] | [step == 1 and not native, False, False]  # one env falls out of step
        if mask.any() and (step == 1 or mode.value == "Disabled"):
            infos.append([envs.reset(options={"reset_mask": mask.copy()})[1] for envs in pair])
    assert max(expected["episode_regret"].max() for _, expected in infos) > 0.1
    for found, expected in infos:
        for key in (*KEYS, *(f"_{key}" for key in KEYS)):
            assert found[key] == pytest.approx(expected[key], abs=1e-12)


def test_it_follows_an_autoreset_beneath_it():
    autoreset = getattr(gym.wrappers, "Autoreset", None) or gym.wrappers.AutoResetWrapper
    env, plain = RecordRegret(autoreset(CrmacEnv(TINY))), RecordRegret(CrmacEnv(TINY))
    env.reset(seed=0), plain.reset(seed=0)
    steps = [env.step([1, 3, 3]) for _ in range(11)]
    expected = []
    for _ in range(3):
        expected.append([plain.step([1, 3, 3]) for _ in range(3)][-1][-1]["episode_regret"])
        plain.reset()
    assert [step[-1]["episode_regret"] for step in steps if step[2]] == expected


def test_both_monitors_log_it_and_an_env_behind_it_keeps_its_exact_score():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from stable_baselines3.common.monitor import Monitor

    keywords = {"info_keywords": ("episode_regret",)}
    singly = vec_env.DummyVecEnv([lambda: Monitor(RecordRegret(CrmacEnv(TINY)), **keywords)] * 2)
    inner = vec_env.DummyVecEnv([lambda: CrmacEnv(TINY)] * 2)
    together, logged = vec_env.VecMonitor(crmac_baselines.VecRecordRegret(inner), **keywords), []
    policy = make_policy("full-power", TINY)
    for envs in (singly, together):
        envs.seed(0), envs.reset()
        infos = [info for _ in range(9) for info in envs.step(np.full((2, 3), 1))[-1]]
        logged.append([info["episode"]["episode_regret"] for info in infos if "episode" in info])
        assert evaluate(policy, envs) == evaluate(policy, TINY)
    assert len(logged[0]) == 6
    assert logged[1] == pytest.approx(logged[0], abs=1e-12)


def test_it_must_see_a_reset_first():
    env = CrmacEnv(TINY, actions="discrete")
    env.reset(seed=0)
    recorded = RecordRegret(env)
    with pytest.raises(gym.error.ResetNeeded, match="after wrapping"):
        recorded.step(3)
    regrets = [
        recorded.step(x)[-1]["regret"] for x in (31, np.array([31])) if recorded.reset(seed=0)
    ]
    assert regrets[0] == regrets[1] > 0


class Skipping(gym.Wrapper):
    def step(self, action):
        return self.env.step([0, 0, 0])


class Doubled(gym.ObservationWrapper):
    def observation(self, observation):
        return 2 * observation


@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: Skipping(CrmacEnv(TINY)), "Skipping may change what step or reset does"),
        (lambda: gym.wrappers.TimeLimit(CrmacEnv(TINY), 2), "TimeLimit cuts episodes short"),
        (lambda: Doubled(CrmacEnv(TINY)), "Doubled changes them. Put RecordRegret beneath"),
        (lambda: CrmacEnv(TINY, episodes=[Episode.sample(TINY, 0)]), "replays given episodes"),
        (lambda: CrmacEnv(HIDDEN), "RecordRegret does not cover a hidden PU"),
        (lambda: CrmacEnv(TINY, quantised=False), "quantised = False"),
    ],
)
def test_what_it_cannot_measure_is_refused_by_name(make, cause):
    with pytest.raises(ValueError, match=cause):
        RecordRegret(make())


def test_a_monitor_that_would_never_see_the_regret_is_refused():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from stable_baselines3.common.monitor import Monitor

    def monitored(env):
        return Monitor(env, info_keywords=("cost", "episode_regret"))

    with pytest.raises(ValueError, match="Put Monitor above RecordRegret"):
        RecordRegret(monitored(CrmacEnv(TINY)))
    singly = vec_env.DummyVecEnv([lambda: monitored(CrmacEnv(TINY))])
    together = vec_env.VecMonitor(vec_env.DummyVecEnv([lambda: CrmacEnv(TINY)]), None, ("regret",))
    for envs in singly, together:
        with pytest.raises(ValueError, match="Monitor above VecRecordRegret"):
            crmac_baselines.VecRecordRegret(envs)
    twice = RecordRegret(monitored(RecordRegret(CrmacEnv(TINY))))
    twice.reset(seed=0)
    info = [twice.step([1, 3, 3]) for _ in range(3)][-1][-1]
    assert info["episode"]["episode_regret"] == info["episode_regret"] > 0


def test_its_spec_is_json_and_keeps_its_limits():
    limits = crmac_baselines.Limits(memory_gb=np.int64(8), work=np.inf)
    spec = RecordRegret(gym.make("CRMAC-v0", scenario=TINY), limits).spec
    remade = gym.make(type(spec).from_json(spec.to_json()))
    assert remade.spec.additional_wrappers[-1].kwargs == {"limits": vars(limits)}
    with pytest.raises(crmac_baselines.TooLargeError):
        RecordRegret(CrmacEnv(TINY), {"work": 1})


@pytest.mark.parametrize(
    ("name", "module", "cause"),
    [
        ("VectorRecordRegret", "vector", r"needs Gymnasium 1\.1"),
        ("VecRecordRegret", "sb3", r"needs Stable-Baselines3.*\[train\]"),
    ],
)
def test_a_wrapper_names_the_dependency_that_it_lacks(name, module, cause, monkeypatch):
    monkeypatch.delitem(sys.modules, f"crmac_baselines.api.recording.{module}", raising=False)
    monkeypatch.delattr(gym.vector, "AutoresetMode", raising=False)
    monkeypatch.setitem(sys.modules, "stable_baselines3.common.vec_env", None)
    with pytest.raises(ImportError, match=cause):
        getattr(crmac_baselines, name)
