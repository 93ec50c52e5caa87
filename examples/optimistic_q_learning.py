"""Tabular Q-learning that explores on purpose, on the suite's `save-up` tasks.

It always takes the action that could be best: an untried one is worth the most that an episode
might earn, and a tried one gets a bonus that shrinks with its count. The step size and the form of
the bonus are those of Jin and others, 2018 (arXiv:1807.03765), with a far smaller constant.
"""

import numpy as np

from crmac_agents.suite import counted_env, run_suite

BONUS = 0.1


def train(env, seed, budget):
    env = counted_env(env, actions="discrete", observations="discrete")
    horizon, rng = env.unwrapped.horizon, np.random.default_rng(seed)
    shape = env.observation_space.n, env.action_space.n
    hoped = np.full(shape, float(horizon))  # as if each slot could earn 1
    learned, visits = np.zeros(shape), np.zeros(shape)  # with no bonus, for the final policy

    env.reset(seed=seed)
    for _ in range(budget // horizon):
        (state, _), episode = env.reset(), []
        for _ in range(horizon):
            action = rng.choice(np.flatnonzero(hoped[state] == hoped[state].max()))
            following, reward, ended, _, _ = env.step(action)
            episode.append((state, action, reward, following, ended))
            state = following

        # Going backwards carries what the last slot showed to the first, in one episode.
        for state, action, reward, following, ended in reversed(episode):
            visits[state, action] += 1
            count = visits[state, action]
            step_size = (1 + horizon) / (count + horizon)
            for q, bonus in ((hoped, BONUS / count**0.5), (learned, 0)):
                target = reward + bonus + (0 if ended else q[following].max())
                q[state, action] += step_size * (target - q[state, action])

    greedy = learned.argmax(axis=1)
    return (lambda states: greedy[states]), env


if __name__ == "__main__":
    suite = run_suite(train, budget=20_000, tasks=["save-up"], seeds=[0])
    for trial in suite.trials:
        print(f"{trial.task}: {suite.share(trial):.0%}, and it lost {trial.cumulative_regret:.0f}")
