"""A score is refused, or agrees with plain rollouts in the env that was passed."""

import math
import pickle
import types
import weakref

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sb3_contrib import MaskablePPO
from sb3_contrib.common.wrappers import ActionMasker
from stable_baselines3 import PPO
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecFrameStack,
    VecMonitor,
    VecNormalize,
)

import setups
from cases import TINY
from crmac_baselines import NotExactError, diagnose, evaluate, make_policy, solve
from crmac_gym import CrmacEnv
from crmac_gym.sb3 import CrmacVecEnv
from setups import (
    POLICY,
    Flipped,
    Lossy,
    Muted,
    Quitting,
    Replaying,
    Shielded,
    Taxed,
    opinionated,
    patched,
    rolled_out,
    through,
    tiny_env,
    vectorised,
)

HARMLESS = [gym.Wrapper, Monitor, Flipped, Muted, lambda env: gym.wrappers.TimeLimit(env, 3)]
HARMFUL = {
    "lossy": Lossy,
    "rarely lossy": lambda env: Lossy(env, 1e-9),
    "shielded": Shielded,
    "replaying": Replaying,
    "quitting": Quitting,
    "patched": patched,
    "patched inside": lambda env: patched(env.unwrapped) and env,
    "sticky": lambda env: gym.wrappers.StickyAction(env, 0.5),
    "cut short": lambda env: gym.wrappers.TimeLimit(env, 2),
}
FORMS = ["single", "sb3", *gym.vector.AutoresetMode]


def coin_for_each_batch(seen):
    return POLICY(seen) * (np.random.random() < 0.7)  # noqa: NPY002


def policy_of(kind):
    return {"function": POLICY, "coin": coin_for_each_batch}.get(kind) or make_policy(
        kind, TINY, seed=0
    )


def assert_agrees(score, returns):
    error = math.hypot(score.stderr, returns.std() / len(returns) ** 0.5)
    assert abs(score.episode_return - returns.mean()) <= 4 * error + 1e-6


SETUPS = given(
    core=st.sampled_from([tiny_env, tiny_env, tiny_env, lambda: Taxed(TINY)]),
    stack=st.lists(st.sampled_from([*HARMLESS * 3, *HARMFUL.values()]), max_size=3),
    form=st.sampled_from(FORMS),
    kind=st.sampled_from(["function", "coin", "dp", "random", "constrained-dp"]),
)


@settings(max_examples=10)
@SETUPS
def test_any_score_agrees_with_plain_rollouts(core, stack, form, kind):
    check_against_rollouts(core, stack, form, kind, episodes=150)


@pytest.mark.slow
@pytest.mark.exhaustive
@settings(max_examples=120)
@SETUPS
def test_many_more_scores_agree_with_plain_rollouts(core, stack, form, kind):
    check_against_rollouts(core, stack, form, kind, episodes=600)


def check_against_rollouts(core, stack, form, kind, episodes):
    def make():
        env = core()
        for wrap in stack:
            env = wrap(env)
        return env

    np.random.seed(0)  # noqa: NPY002
    env, policy = vectorised(form, [make] * 2), policy_of(kind)
    returns = rolled_out(policy, make(), episodes)
    assert_agrees(evaluate(policy, env, episodes=episodes), returns)
    try:
        assert_agrees(evaluate(policy, env), returns)
    except NotExactError:
        assert kind != "function" or core is not tiny_env or set(stack) - set(HARMLESS)


@pytest.mark.parametrize("kind", ["function", "dp"])
@pytest.mark.parametrize("wrap", HARMFUL.values(), ids=HARMFUL)
def test_other_dynamics_are_played_and_never_exact(wrap, kind):
    env, policy = wrap(tiny_env()), policy_of(kind)
    for exact in (evaluate, diagnose):
        with pytest.raises(NotExactError):
            exact(policy, env)
    score = evaluate(policy, env, episodes=60, seed=123)
    assert (score.regret, score.share_of_optimum) == (None, None)
    assert "no known optimum" in score.note
    assert math.isnan(score.share_of_bound)
    returns = rolled_out(policy, env, 60)
    if isinstance(env, Lossy):  # the seed also sets the wrapper's own generator
        assert_agrees(score, returns)
    else:
        assert score.episode_return == pytest.approx(returns.mean())


@pytest.mark.parametrize("form", FORMS)
def test_a_replay_wrapper_plays_each_of_its_episodes(form):
    env = vectorised(form, [lambda: Replaying(tiny_env())] * 2)
    expected = rolled_out(POLICY, Replaying(tiny_env()), 4).mean()
    assert evaluate(POLICY, env, episodes=8).episode_return == pytest.approx(expected, abs=1e-6)


def test_the_audit_finds_what_no_class_shows():
    richer, other = CrmacEnv(TINY), CrmacEnv(TINY)
    richer._first_row[richer.problem.layout.battery] = [0.0, 0.0]
    vars(other.problem)["sampler"] = CrmacEnv(TINY, pu_activity=1.0).problem.sampler

    class Draining(gym.RewardWrapper):
        def reward(self, reward):
            self.unwrapped._battery[0] = 0.0
            return reward

    for env, cause in (
        (richer, "observations differ.*step 1 "),
        (other, "draws other episodes"),
        (Draining(tiny_env()), "differ.*step [23] "),
    ):
        with pytest.raises(NotExactError, match=cause):
            evaluate(POLICY, env)
        expected = rolled_out(POLICY, pickle.loads(pickle.dumps(env)) if env is other else env, 50)
        assert evaluate(POLICY, env, episodes=50, seed=123).episode_return == pytest.approx(
            expected.mean()
        )


@pytest.mark.parametrize("holder", [DummyVecEnv, lambda makers: SubprocVecEnv(makers, "fork")])
def test_sub_envs_that_differ(holder):
    envs = holder([lambda k=k: tiny_env(pu_activity=k) for k in (0.1, 0.9)])
    for refused in (solve, lambda envs: evaluate(POLICY, envs)):
        with pytest.raises(ValueError, match="differ in pu_activity"):
            refused(envs)
    score = evaluate(POLICY, envs, episodes=999)
    halves = [evaluate(POLICY, TINY.replace(pu_activity=k)).episode_return for k in (0.1, 0.9)]
    assert abs(score.episode_return - np.mean(halves)) < 4 * score.stderr
    assert (score.episodes, score.regret) == (1000, None)
    envs.close()
    with pytest.raises(NotExactError, match="wrap their actions differently"):
        evaluate(POLICY, DummyVecEnv([tiny_env, lambda: Muted(tiny_env())]))


def test_workers_are_read_and_left_running():
    def make():
        return gym.wrappers.TransformReward(tiny_env(max_episode_steps=2), lambda reward: 9.0)

    envs = gym.vector.AsyncVectorEnv([make], context="fork")
    envs.reset(seed=123)
    with pytest.raises(NotExactError, match="cuts episodes short"):
        evaluate(POLICY, envs)
    expected = rolled_out(POLICY, tiny_env(max_episode_steps=2), 20).mean()
    assert evaluate(POLICY, envs, episodes=20, seed=123).episode_return == pytest.approx(expected)
    assert [envs.step([[0, 0, 0]])[3][0] for _ in range(2)] == [False, True]
    envs.close()


def test_vector_wrappers_are_played():
    plain = evaluate(POLICY, TINY, episodes=40)
    stacked = VecFrameStack(CrmacVecEnv(4, TINY), 2)
    flipped = gym.wrappers.vector.TransformObservation(
        gym.make_vec("CRMAC-v0", 4, scenario=TINY), lambda seen: -seen
    )
    for policy, env in (
        (lambda seen: POLICY(seen[:, 7:]), stacked),
        (lambda seen: POLICY(-seen), flipped),
    ):
        with pytest.raises(NotExactError):
            evaluate(policy, env)
        score = evaluate(policy, env, episodes=40)
        assert score.regret == pytest.approx(plain.regret, abs=1e-6)
        assert score.throughput == pytest.approx(plain.throughput)


def test_action_masks_are_used():
    allowed = np.array([1, 1, 0, 0, 0, 1, 1, 0, 0, 0], dtype=bool)
    env = ActionMasker(tiny_env(), lambda inner: allowed)
    model = opinionated(MaskablePPO, env)
    with pytest.raises(NotExactError, match="masks"):
        evaluate(model, env)

    def masked(seen):
        masks = np.tile(allowed, (len(seen), 1))
        return model.predict(seen, action_masks=masks, deterministic=True)[0]

    bare = evaluate(model, tiny_env(), episodes=30)
    assert (
        evaluate(model, env, episodes=30).regret
        == pytest.approx(evaluate(masked, TINY, episodes=30).regret)
        != pytest.approx(bare.regret)
    )
    assert "this env has none" in bare.note


def test_the_env_that_is_passed_wins():
    model = opinionated(PPO, Muted(Flipped(tiny_env())))
    score = evaluate(model, tiny_env())
    assert score == evaluate(through(model, lambda seen: 1 - seen), TINY) == evaluate(model, TINY)
    assert score != evaluate(model, model.get_env())
    assert score.note == (
        "Filled in from the model's training env: Flipped. "
        "Left out of this score, from the model's training env: Muted."
    )


def test_a_reference_policy_sees_what_the_env_shows():
    policy = make_policy("dp", TINY)
    for env in (
        Flipped(tiny_env()),
        tiny_env(g={"values": [0.1, 0.2], "probabilities": [0.5, 0.5]}),
    ):
        score = evaluate(policy, env)
        assert score == evaluate(lambda seen: policy.predict(seen)[0], env)
        assert "made for others" in score.note
    assert evaluate(policy, tiny_env(actions="box", observations="discrete")).regret < 1e-12


def test_a_policy_that_looks_into_the_env_is_given_the_one_in_play():
    env = tiny_env()
    env.reset(seed=0)

    def cheat(seen):
        return POLICY(seen) * (not env.unwrapped.episode.pu_active[0])

    with pytest.raises(NotExactError, match="acts otherwise"):
        evaluate(cheat, env)
    score = evaluate(cheat, env, episodes=50, seed=123)
    assert score.episode_return == pytest.approx(rolled_out(cheat, env, 50).mean())


WEAK_LINKS = {
    "ref": (weakref.ref, lambda link: link()),
    "proxy": (weakref.proxy, lambda link: link),
    "method": (lambda env: weakref.WeakMethod(env.reset), lambda link: link().__self__),
    "dictionary": (lambda env: weakref.WeakValueDictionary(env=env), lambda link: link["env"]),
    "set": (lambda env: weakref.WeakSet([env]), lambda link: next(iter(link))),
}


@pytest.mark.slow
@pytest.mark.parametrize(("make", "follow"), WEAK_LINKS.values(), ids=WEAK_LINKS)
def test_a_weak_link_to_the_env_leads_to_the_one_in_play(make, follow):
    env = tiny_env()
    env.reset(seed=0)
    link = make(env)

    def cheat(seen):
        return POLICY(seen) * (not follow(link).unwrapped.episode.pu_active[0])

    with pytest.raises(NotExactError, match="acts otherwise"):
        evaluate(cheat, env)
    score = evaluate(cheat, env, episodes=50, seed=123)
    assert score.episode_return == pytest.approx(rolled_out(cheat, env, 50).mean())


def test_a_copy_keeps_alive_what_it_reaches_only_weakly():
    class PickledTrainingFunction:
        def __init__(self, env):
            self.env = env

    trainer = PickledTrainingFunction(tiny_env())
    agent = types.SimpleNamespace(
        trainer=weakref.ref(trainer), gone=weakref.proxy(PickledTrainingFunction(None))
    )

    def cheat(seen):
        return POLICY(seen) * (not agent.trainer().env.unwrapped.episode.pu_active[0])

    score = evaluate(cheat, trainer.env, episodes=50, seed=123)
    assert score.episode_return == pytest.approx(rolled_out(cheat, trainer.env, 50).mean())


@pytest.mark.parametrize("chance", [0, 0.5])
def test_a_policy_that_can_tell_its_env_from_a_copy_is_refused(chance):
    def make(is_flipped):
        def policy(seen):
            if rng.random() < chance:
                return np.array([env.action_space.sample() for _ in seen])
            return POLICY(1 - seen if is_flipped() else seen)

        return policy

    env, rng = Flipped(tiny_env()), np.random.default_rng(0)
    with pytest.raises(ValueError, match="from module import Wrapper"):
        evaluate(make(lambda: isinstance(env, setups.Flipped)), env, episodes=20)
    advised = make(lambda: isinstance(env, Flipped))
    assert_agrees(evaluate(advised, env, episodes=400), rolled_out(advised, env, 400))


def test_a_coin_that_no_seed_fixes_is_not_blamed_on_the_copy():
    env = tiny_env()

    def policy(seen):
        return POLICY(seen) * (env is not None and np.random.default_rng().random() > 0.1)

    assert "cannot be put back" in evaluate(policy, env, episodes=2).note


def test_a_default_problem_that_is_not_the_models_own_is_warned_of():
    model = opinionated(PPO, gym.make("CRMAC-v0", pu_activity=0.9))
    with pytest.warns(UserWarning, match="another scenario"):
        evaluate(model, episodes=2)


@pytest.mark.filterwarnings("ignore:The environment is already wrapped")
def test_an_env_in_mid_episode_and_its_files_are_left_alone(tmp_path):
    def make(name):
        inner = DummyVecEnv([lambda: Monitor(Lossy(tiny_env()), str(tmp_path / name), False)])
        envs = VecNormalize(VecMonitor(inner, str(tmp_path / f"{name}-outer")))
        envs.seed(0), envs.reset(), envs.step(np.ones((1, 3), int))
        return envs

    scored, untouched = make("scored"), make("untouched")
    files = {path: path.read_text() for path in tmp_path.iterdir()}
    evaluate(POLICY, scored, episodes=5)
    assert files == {path: path.read_text() for path in tmp_path.iterdir()}
    for _ in range(7):
        one, other = (envs.step(np.ones((1, 3), int))[:3] for envs in (scored, untouched))
        assert all(map(np.array_equal, one, other))
    scored.close(), untouched.close()


def test_no_video_is_filmed(tmp_path):
    env = gym.wrappers.RecordVideo(tiny_env(render_mode="rgb_array"), str(tmp_path / "films"))
    assert evaluate(POLICY, env) == evaluate(POLICY, TINY)
    assert not list((tmp_path / "films").iterdir())


def test_what_cannot_be_played_says_why():
    class Streaming(gym.Wrapper):
        def reset(self, **keywords):
            return self.env.reset(seed=next(self.seeds))

    class Endless(gym.Wrapper):
        def step(self, action):
            return self.env.reset()[0], 0.0, False, False, {}

    streaming = Streaming(tiny_env())
    streaming.seeds = (seed for seed in range(9))
    for env, cause in (
        (streaming, "generator, which cannot be copied"),
        (Endless(tiny_env()), "not ended"),
    ):
        with pytest.raises(ValueError, match=cause):
            evaluate(POLICY, env, episodes=2)
    assert next(streaming.seeds) == 0


def test_a_field_set_on_a_librarys_wrapper_is_not_passed_over():
    env = tiny_env()
    env.pu_activity = 0.99
    for refused in (solve, lambda env: evaluate(POLICY, env)):
        with pytest.raises(ValueError, match="make a new env with pu_activity"):
            refused(env)
