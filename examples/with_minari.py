"""Minari: record a noisy reference policy, and learn another from the dataset alone.

It records 1,000 episodes of `myopic`, with a random action in half the slots, and logs each
action's probability. It then learns a policy from those few noisy rewards, and estimates the return
of a less noisy `myopic` by importance sampling. Both are set beside exact scores.
"""

import os
import tempfile

import gymnasium as gym
import minari
import numpy as np

from crmac_baselines import evaluate, make_policy
from crmac_gym import Scenario

DATASET_ID, EPISODES, NOISE = "crmac/noisy-myopic-v0", 1000, 0.5


def record():
    scenario = Scenario.preset("small").replace(n_users=1)
    env = gym.make("CRMAC-Discrete-v0", scenario=scenario, observations="multidiscrete")
    worst, best = (evaluate(make_policy(name, env), env) for name in ("random", "dp"))
    teacher = make_policy("myopic", env, epsilon=NOISE, seed=0)

    class LogProbability(minari.StepDataCallback):
        def __call__(self, env, obs, info, action=None, **step):
            taken = 1.0 if action is None else teacher.action_probabilities(self.last)[action]
            self.last = obs
            return super().__call__(env, obs, info | {"probability": taken}, action, **step)

    collector = minari.DataCollector(env, step_data_callback=LogProbability, record_infos=True)
    for episode in range(EPISODES):
        observation, ended = collector.reset(seed=episode)[0], False
        while not ended:
            observation, _, ended, *_ = collector.step(int(teacher.predict(observation)[0]))
    collector.create_dataset(
        DATASET_ID,
        eval_env=env,
        algorithm_name="myopic",
        description=f"The myopic policy, with a random action in {NOISE:.0%} of slots.",
        ref_min_score=worst.episode_return,  # exact, where Minari would simulate
        ref_max_score=best.episode_return,
    )
    collector.close()


def fitted_q_policy(dataset):
    """Tabular fitted Q-iteration, backwards from the last slot, among the actions in the data."""
    episodes = list(dataset.iterate_episodes())
    observations, actions, rewards = (
        np.stack([getattr(episode, part) for episode in episodes])
        for part in ("observations", "actions", "rewards")
    )
    sizes = dataset.observation_space.nvec[1:]

    def state_of(seen):  # every slot has the same dynamics, so all slots share their samples
        return np.ravel_multi_index(np.moveaxis(seen[..., 1:], -1, 0), sizes)

    # An episode's last observation is no true next state, so its last step is left out.
    states, shape = state_of(observations[:, :-1]), (sizes.prod(), dataset.action_space.n)

    def summed(amounts):
        table = np.zeros(shape)
        np.add.at(table, (states[:, :-1], actions[:, :-1]), amounts)
        return table

    visits, values, best = summed(1), np.zeros(shape[0]), []
    for _ in range(actions.shape[1]):
        q = summed(rewards[:, :-1] + values[states[:, 1:]]) / np.maximum(visits, 1)
        choice = np.where(visits > 0, q, -np.inf).argmax(axis=1)
        values = q[np.arange(len(q)), choice]
        best.insert(0, choice)
    return lambda seen: np.array(best)[seen[:, 0], state_of(seen)]


def importance_sampling(dataset, target):
    """Each episode's estimate of the target's return, with a weight for each decision."""
    estimates = []
    for episode in dataset.iterate_episodes():
        probabilities = target.action_probabilities(episode.observations[:-1])
        taken = probabilities[np.arange(len(episode)), episode.actions]
        estimates.append(np.cumprod(taken / episode.infos["probability"][1:]) @ episode.rewards)
    return np.array(estimates)


with tempfile.TemporaryDirectory() as folder:
    os.environ["MINARI_DATASETS_PATH"] = folder  # leave this out to keep it in ~/.minari
    record()
    dataset = minari.load_dataset(DATASET_ID)
    env = dataset.recover_environment()
    policies = {"myopic": make_policy("myopic", env), "learned offline": fitted_q_policy(dataset)}
    for name, policy in policies.items():
        score = evaluate(policy, env)
        normalised = minari.get_normalized_score(dataset, score.episode_return)
        print(f"{name}: normalised score {normalised:.3f}, regret {score.regret:.4f}")
    target = make_policy("myopic", env, epsilon=0.4)
    estimates, exact = importance_sampling(dataset, target), evaluate(target, env).episode_return
    error = estimates.std() / len(estimates) ** 0.5
    print(f"by importance sampling {estimates.mean():.3f} ± {error:.3f}, and exactly {exact:.3f}")
