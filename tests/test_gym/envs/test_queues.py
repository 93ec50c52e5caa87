"""Queues and energy from the slot, in the envs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from cases import EVERYTHING, HIDDEN, PACKETS, QUEUED, RF_ENERGY, TINY, queued_scenarios, quietly
from crmac_gym import CrmacEnv, Episode, Scenario
from crmac_gym.envs.batch import Batch
from helpers import play, random_actions
from queue_oracle import QueueOracle


@settings(max_examples=80)
@given(queued_scenarios(most_users=3), st.integers(0, 99))
def test_every_step_is_the_outcome_that_the_model_gives(scenario, seed):
    scenario = quietly(scenario, horizon=6)
    oracle, users = QueueOracle(scenario), scenario.n_users
    env, twin = (
        CrmacEnv(scenario, observations="multidiscrete", rewards=r) for r in ("sampled", "expected")
    )
    env.reset(seed=seed), twin.reset(seed=seed)
    episode, battery, queue = env.episode, oracle.first, scenario.per_user("initial_queue")
    for slot, action in enumerate(random_actions(env, seed)):
        outcomes = list(oracle.slot(episode.g[slot], episode.h[slot], battery, queue, action))
        observation, _, _, _, info = env.step(action)
        played = env.last_slot
        met = outcomes[int(2 * played.pu + played.busy)]
        assert (info["throughput"], info["cost"]) == pytest.approx(met[1:3], abs=1e-12)
        assert (played.q.tolist(), played.served.tolist()) == (list(queue), met.served.tolist())
        assert played.collected == pytest.approx(met.collected_uj, abs=1e-12)
        assert (played.overflow >= met.cut_off_uj - 1e-12).all()

        arrivals = episode.arrivals[slot] if scenario.queue_size else np.zeros(users)
        following = oracle.next_queues(queue, met.served, arrivals)
        assert played.dropped.tolist() == (queue - met.served + arrivals - following).tolist()
        battery, queue = oracle.recharged(met.left, episode.harvest_uj[slot]), following
        stores = [*battery, *queue] if scenario.queue_size else list(battery)
        assert observation[1 + 2 * users :].tolist() == stores

        rewards = [x.probability * (x.throughput - scenario.price * x.cost) for x in outcomes if x]
        same_state, mean, *_ = twin.step(action)
        assert same_state.tolist() == observation.tolist()
        assert mean == pytest.approx(sum(rewards), abs=1e-12)


@pytest.mark.parametrize("rewards", ["sampled", "expected"])
@pytest.mark.parametrize(
    "scenario",
    [
        TINY.replace(**RF_ENERGY),
        EVERYTHING.replace(**PACKETS, **RF_ENERGY, continuing=True),
        HIDDEN.replace(**PACKETS, battery_formula="0.5 * left + harvest"),
    ],
    ids=["energy", "both with memory", "a hidden PU"],
)
def test_a_batch_plays_as_single_envs_do(scenario, rewards):
    envs = [CrmacEnv(scenario, horizon=12, rewards=rewards) for _ in range(5)]
    batch = Batch(envs[0].problem, len(envs))
    batch.start(batch.draw(np.random.default_rng(0)))
    assert batch.episodes[0] == Episode.sample(envs[0].scenario, 0)
    for env, episode in zip(envs, batch.episodes, strict=True):
        env.reset(options={"episode": episode})
    for actions in zip(*(random_actions(env, seed) for seed, env in enumerate(envs)), strict=True):
        paid = batch.step(np.array(actions))
        for row, (env, action) in enumerate(zip(envs, actions, strict=True)):
            observation, reward, *_ = env.step(action)
            assert observation.tolist() == batch.observations()[row].tolist()
            assert reward == pytest.approx(paid[row], abs=1e-14)
            for name, value in batch.last_slot.row(row).by_name().items():
                assert getattr(env.last_slot, name) == pytest.approx(value)


def test_queues_follow_the_batteries_and_come_before_the_memory():
    scenario = EVERYTHING.replace(**PACKETS, initial_queue=[2, 1])
    counts, box = (CrmacEnv(scenario, observations=x) for x in ("multidiscrete", "box"))
    assert counts.observation_space.nvec[5:].tolist() == [5, 5, 3, 3, 3, 2]
    assert counts.reset(seed=0)[0][7:9].tolist() == [2, 1]
    assert box.reset(seed=0)[0][7:9].tolist() == [1, 0.5]


def test_each_user_of_a_team_sees_its_own_queue():
    team = pytest.importorskip("crmac_gym.team_v0").parallel_env(QUEUED)
    views = team.reset(seed=0)[0]
    assert [(len(view), view[4]) for view in views.values()] == [(5, 0.5), (5, 0)]


def test_arrivals_follow_their_distributions():
    sources = [PACKETS["arrivals"], {"values": [0, 3], "probabilities": [0.9, 0.1]}]
    arrivals = Episode.sample(QUEUED.replace(arrivals=sources, horizon=20_000), 0).arrivals
    assert [set(own) for own in arrivals.T] == [{0, 1}, {0, 3}]
    assert (arrivals > 0).mean(axis=0) == pytest.approx([0.4, 0.1], abs=0.01)


def test_an_episode_keeps_its_arrivals_and_can_be_given_others():
    env, episode = CrmacEnv(QUEUED), Episode.sample(QUEUED, 3)
    assert Episode(**episode.to_dict()) == episode
    assert "arrivals" not in Episode.sample(TINY, 3).to_dict()
    (window,) = Episode.windows(QUEUED, pu_active=[0, 1, 0])
    assert window.arrivals.shape == (3, 2)

    env.reset(options={"episode": episode.replace(arrivals=np.tile([0, 5], (3, 1)))})
    assert env.step([0, 0, 0])[0][-2:].tolist() == [0.5, 1]
    assert env.last_slot.dropped.tolist() == [0, 3]
    for packets in (0.5, 1e19):
        with pytest.raises(ValueError, match=r"arrivals.*whole numbers"):
            episode.replace(arrivals=np.full((3, 2), packets))
    with pytest.raises(ValueError, match="episode has no arrivals"):
        env.reset(options={"episode": Episode.sample(TINY, 3)})


def test_an_episode_needs_no_arrivals_that_are_not_random():
    episode, env = Episode.sample("age", 0), CrmacEnv("age")
    actions, plays = random_actions(env), []
    for replayed in (episode, episode.replace(arrivals=None)):
        env.reset(options={"episode": replayed})
        plays.append(play(env, actions))
    assert plays[0] == plays[1]


@pytest.mark.parametrize("rewards", ["sampled", "expected"])
@pytest.mark.parametrize("field", ["service_formula", "slot_harvest_formula"])
def test_a_formula_without_a_value_is_an_error_that_names_it(field, rewards):
    env = CrmacEnv(quietly(QUEUED, **{field: "log(p)"}), rewards=rewards)
    batch = Batch(env.problem, 2)
    env.reset(seed=0), batch.start(batch.draw(np.random.default_rng(0)))
    for step, action in ((env.step, [0, 0, 0]), (batch.step, [[0, 0, 0]] * 2)):
        with pytest.raises(ValueError, match=f"{field}.*gives -inf"):
            step(action)


@pytest.mark.parametrize(
    "changes", [PACKETS, RF_ENERGY], ids=["queue_size", "slot_harvest_formula"]
)
def test_the_unquantised_env_refuses_them_by_name(changes):
    with pytest.raises(ValueError, match=f"quantised = False.*{next(iter(changes))}"):
        CrmacEnv(TINY, quantised=False, **changes)


def test_a_subclass_may_keep_a_queue_of_its_own():
    class OwnQueue(CrmacEnv):
        def __init__(self):
            super().__init__(TINY)
            self.queue_size, self.arrivals, self._queue, self._state = 5, 0.3, [7], "mine"

    env = OwnQueue()
    env.reset(seed=0), env.step([0, 1, 1])
    assert (env.queue_size, env.arrivals, env._queue, env.scenario.queue_size) == (5, 0.3, [7], 0)


def test_a_frame_shows_the_queues():
    texts = {}
    for name in ("queue", "age"):
        env = CrmacEnv(Scenario.preset(name).replace(initial_queue=[1, 3]), render_mode="ansi")
        env.reset(seed=0)
        texts[name] = env.render().splitlines()
    assert "queue 1/4" in texts["queue"][1]
    assert "age 3/10" in texts["age"][2]
