"""Regret is right or an error, however an env was restarted and whatever episode it replays."""

import lzma
import pickle
from functools import cache, partial

import gymnasium as gym
import numpy as np
import pytest

import crmac_baselines
from cases import ENDLESS, QUEUED, SCENARIOS, TINY, WEATHER, WITH_MEMORY
from crmac_baselines import RecordRegret, solve
from crmac_baselines.api.recording.replays import why_not_drawn
from crmac_gym import CrmacEnv, Episode
from crmac_gym.envs.problem import Problem
from helpers import DATA, needs_native_vector

LONGER = TINY.replace(horizon=6)
SENDING, IDLE = 31, 0  # flat actions
MOVED = partial(pytest.raises, gym.error.ResetNeeded, match="reset or stepped beneath")
KINDS = [
    "single",
    *(
        pytest.param(kind, marks=needs_native_vector)
        for kind in ("native NextStep", "native SameStep", "sync NextStep", "sync SameStep")
    ),
    pytest.param("sync Disabled", marks=needs_native_vector),
    pytest.param("async NextStep", marks=[needs_native_vector, pytest.mark.slow]),
    pytest.param("async SameStep", marks=[needs_native_vector, pytest.mark.slow]),
    "sb3 native",
    "sb3 dummy",
    pytest.param("sb3 subprocess", marks=pytest.mark.slow),
]


@cache
def solved(scenario):
    return solve(CrmacEnv(scenario, actions="discrete"))


class Player:
    """One way to play a recorded env of any kind, and the env beneath its wrapper."""

    def __init__(self, kind, scenario=LONGER):
        self.kind, self.scenario, (holder, _, mode) = kind, scenario, kind.partition(" ")
        keywords = {"scenario": scenario, "actions": "discrete"}
        makers = [partial(CrmacEnv, **keywords)] * 2
        if holder == "single":
            self.inner, wrapper = makers[0](), RecordRegret
        elif holder == "sb3":
            vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
            from crmac_gym.sb3 import CrmacVecEnv

            self.inner = {
                "native": partial(CrmacVecEnv, 2, **keywords),
                "dummy": partial(vec_env.DummyVecEnv, makers),
                "subprocess": partial(vec_env.SubprocVecEnv, makers, "fork"),
            }[mode]()
            wrapper = crmac_baselines.VecRecordRegret
        else:
            self.inner = {
                "native": partial(gym.make_vec, "CRMAC-v0", 2, **keywords),
                "sync": partial(gym.vector.SyncVectorEnv, makers),
                "async": partial(gym.vector.AsyncVectorEnv, makers, context="fork"),
            }[holder](autoreset_mode=gym.vector.AutoresetMode(mode))
            wrapper = crmac_baselines.VectorRecordRegret
        self.env = wrapper(self.inner)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.env.close()

    def reset(self, seed=0, options=None, env=None):
        env = env or self.env
        if not self.kind.startswith("sb3"):
            return env.reset(seed=seed, options=options)[0]
        if seed is not None:
            env.seed(seed)
        env.set_options(options)
        return env.reset()

    def step(self, action, env=None):
        """The observations and the info."""
        result = (env or self.env).step(action if self.kind == "single" else np.full(2, action))
        return result[0], result[-1]

    def figure(self, info, key):
        if self.kind.startswith("sb3"):
            return np.array([one[key] for one in info])
        return info.get("final_info", info)[key]

    def check_an_episode(self, seen, action=SENDING):
        total = 0
        for _ in range(self.scenario.horizon):
            values = solved(self.scenario).q_values(seen)
            total += (loss := values.max(axis=-1) - values[..., action])
            seen, info = self.step(action)
            assert self.figure(info, "regret") == pytest.approx(loss, abs=1e-12)
            assert self.figure(info, "episode_regret") == pytest.approx(total, abs=1e-12)
        assert np.any(total > 0)
        return seen

    def positions(self):
        return self.inner.position if self.kind == "single" else self.inner.get_attr("position")


@pytest.mark.parametrize("scenario", [LONGER, ENDLESS], ids=["finite", "continuing"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_step_after_a_reset_or_step_beneath_the_wrapper_is_an_error(kind, scenario):
    with Player(kind, scenario) as player:
        moves = partial(player.reset, 1, env=player.inner), partial(player.step, IDLE, player.inner)
        for played in range(scenario.horizon - 1):
            for move in moves:
                player.reset()
                for _ in range(played):
                    player.step(IDLE)  # which leaves the running sums at 0
                move()
                with MOVED():
                    player.step(SENDING)
                with MOVED():
                    player.step(SENDING)
        player.check_an_episode(player.reset())


@pytest.mark.parametrize("kind", KINDS)
def test_so_is_another_episode_that_has_reached_the_same_slot(kind):
    with Player(kind) as player:
        for action in SENDING, IDLE:
            player.reset()
            infos = [player.step(action)[1] for _ in range(3)]
            assert np.any(player.figure(infos[-1], "episode_throughput")) == (action == SENDING)
            player.reset(1, env=player.inner)
            for _ in range(3):
                player.step(IDLE, player.inner)
            if action == IDLE and ("async" in kind or "subprocess" in kind):
                player.step(IDLE), player.step(IDLE)  # nothing shows it until the last slot
            with MOVED():
                player.step(IDLE)


@pytest.mark.parametrize("horizon", [1, 6])
@pytest.mark.parametrize("kind", [x for x in KINDS[1:] if "Disabled" not in str(x)])
def test_regret_is_right_across_autoresets(kind, horizon):
    with Player(kind, TINY.replace(horizon=horizon, initial_battery_uj=0.8, price=0)) as player:
        seen = player.reset()
        for _ in range(3):
            seen = player.check_an_episode(seen, IDLE)
            if "NextStep" in kind:
                seen, info = player.step(SENDING)
                assert not np.any([info["regret"], info["episode_regret"]])


@pytest.mark.parametrize("kind", ["sb3 dummy", "sb3 subprocess"])
def test_the_error_names_the_one_env_that_was_restarted(kind):
    with Player(kind) as player:
        player.reset(), player.step(SENDING)
        player.env.env_method("reset", seed=1, indices=1)
        with pytest.raises(gym.error.ResetNeeded, match=r"Env 1 was reset .* VecRecordRegret"):
            player.step(SENDING)


@needs_native_vector
@pytest.mark.parametrize("kind", ["sync NextStep", "async Disabled"])
def test_a_masked_reset_vouches_only_for_its_own_envs(kind):
    with Player(kind) as player:
        player.reset()
        player.reset(env=player.inner)
        player.reset(options={"reset_mask": np.array([True, False])})
        with MOVED():
            player.step(SENDING)
        player.reset()
        player.reset(1, {"reset_mask": np.array([False, True])}, player.inner)
        player.check_an_episode(player.reset(2, {"reset_mask": np.array([False, True])}))


@needs_native_vector
@pytest.mark.parametrize(("mode", "claimed"), [("SameStep", "NextStep"), ("NextStep", "SameStep")])
def test_the_mode_in_the_metadata_is_not_relied_on(mode, claimed):
    player = Player(f"sync {mode}")
    player.inner.metadata = {"autoreset_mode": gym.vector.AutoresetMode(claimed)}
    player.env = crmac_baselines.VectorRecordRegret(player.inner)
    seen = player.check_an_episode(player.reset())
    player.check_an_episode(seen if mode == "SameStep" else player.step(IDLE)[0])


@needs_native_vector
def test_workers_are_asked_only_in_an_episodes_first_and_last_slots(monkeypatch):
    with Player("async SameStep") as player:
        seen, asked, get_attr = player.reset(), [], player.inner.get_attr
        monkeypatch.setattr(player.inner, "get_attr", lambda x: asked.append(x) or get_attr(x))
        player.check_an_episode(seen)
        assert asked == ["position"] * 2


@pytest.mark.parametrize("kind", KINDS)
def test_an_impossible_episode_is_refused_before_anything_changes(kind):
    drawn = Episode.sample(LONGER, 0)
    steady = drawn.replace(harvest_uj=np.full_like(drawn.harvest_uj, 0.4))
    refused = [{"episode": steady}, {"Episode": steady}]
    if kind.startswith("native"):
        refused.append({"episode": [drawn, steady]})
    if kind.startswith("sb3"):
        refused.append([{"episode": drawn}, {"episode": steady}])
    with Player(kind) as player:
        seen = player.reset(options={"episode": drawn})
        before = player.positions()
        for options in refused:
            with pytest.raises(ValueError, match=r"its harvest_uj has the value 0\.4, which has"):
                player.reset(None, options)
        assert player.positions() == before
        player.check_an_episode(seen)


DRAWN_FROM = SCENARIOS | {name: one[0] for name, one in WITH_MEMORY.items()} | {"queue": QUEUED}
DRAWN_FROM["queue, continuing"] = QUEUED.replace(
    continuing=True, arrivals={"values": [1, 2], "probabilities": [0.5, 0.5]}
)


@pytest.mark.parametrize("scenario", DRAWN_FROM.values(), ids=DRAWN_FROM)
def test_whatever_the_model_draws_is_allowed(scenario):
    problem = Problem(scenario)
    episodes = list(map(problem.episode_of, problem.draw(np.random.default_rng(0), 30)))
    assert why_not_drawn(problem, [*episodes, Episode(**episodes[0].to_dict())]) is None


WEATHERED = TINY.replace(harvest_uj=WEATHER, harvest_shared=True)
NEVER = {"values": [0.5, 1.0, 2.0], "probabilities": [0.5, 0, 0.5]}
ONES = np.ones((3, 2))


@pytest.mark.parametrize(
    ("scenario", "changes", "cause"),
    [
        (TINY, {"g": ONES}, "g has the value 1,"),
        (TINY.replace(h=NEVER), {"h": ONES}, "h has the value 1,"),
        (TINY, {"pu_active": [0, 0, 1]}, "pu_active was given"),
        (TINY.replace(pu_activity=0), {"pu_active": [0, 0, 1], "pu_drawn": True}, "pu_active has"),
        (QUEUED, {"arrivals": 2 * ONES}, "arrivals has the value 2,"),
        (WEATHERED, {"g_after": 1}, "g has the value 1,"),
        (WEATHERED, {"harvest_uj": ONES * [[0.2], [0], [0.8]]}, "harvest_uj goes from 0 to 0.8,"),
        (WEATHERED, {"harvest_before_uj": 0, "harvest_uj": 0.8 * ONES}, "harvest_uj goes from 0 "),
    ],
)
def test_the_error_names_what_the_model_cannot_draw(scenario, changes, cause):
    episode = Episode.sample(scenario, 0).replace(**changes)
    assert why_not_drawn(Problem(scenario), [episode]).startswith(f"its {cause}")


def test_a_chain_does_not_run_from_the_last_slot_to_before_the_first():
    falling = {"harvest_before_uj": 0.8, "harvest_uj": ONES * [[0.8], [0.2], [0]]}
    episode = Episode.sample(WEATHERED, 0).replace(**falling)
    assert why_not_drawn(Problem(WEATHERED), [episode]) is None


@pytest.mark.parametrize("name", ["single", pytest.param("vector", marks=needs_native_vector)])
def test_a_released_wrappers_pickle_goes_on_in_mid_episode(name):
    kept = pickle.loads(lzma.decompress((DATA / "recorders-v1.pkl.xz").read_bytes()))[name]
    env = pickle.loads(kept["pickle"])
    for released in kept["episode_regret"]:
        assert env.step(kept["action"])[-1]["episode_regret"] == pytest.approx(released, abs=1e-12)
        env = pickle.loads(pickle.dumps(env))


@pytest.mark.parametrize("kind", [*KINDS[:2], "sb3 native"])
def test_a_given_pu_stays_given_in_the_episode_that_an_env_shows(kind):
    measured = Episode.sample(LONGER, 0).replace(pu_active=np.zeros(6))
    with Player(kind) as player:

        def shown_after(options):
            player.reset(options=options, env=player.inner)
            return player.inner.episode if kind == "single" else player.inner.episodes[1]

        with pytest.raises(ValueError, match="its pu_active was given"):
            player.reset(options={"episode": shown_after({"episode": measured})})
        player.check_an_episode(player.reset(options={"episode": shown_after(None)}))
    listing = CrmacEnv(LONGER, episodes=[measured])
    listing.reset(seed=0)
    assert not listing.episode.pu_drawn
