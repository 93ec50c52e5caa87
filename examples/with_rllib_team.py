"""RLlib's multi-agent API: PPO with a network for each radio."""

import functools

import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPOConfig
from ray.rllib.env.wrappers.pettingzoo_env import ParallelPettingZooEnv
from ray.tune import register_env

from crmac_agents.ray_session import ray_session
from crmac_baselines import evaluate
from crmac_gym import team_v0

ENV_CONFIG = {"scenario": "small"}

team = team_v0.parallel_env(**ENV_CONFIG)
config = (
    PPOConfig()
    .environment("crmac_team", env_config=ENV_CONFIG)
    .multi_agent(policies=team.possible_agents, policy_mapping_fn=lambda agent, *_, **__: agent)
    .env_runners(num_env_runners=0, num_envs_per_env_runner=10)
    .training(gamma=1.0, lambda_=0.5, lr=3e-3, train_batch_size_per_learner=2000, num_epochs=4)
    .rl_module(model_config={"fcnet_hiddens": [64, 64]})
    .debugging(seed=0)
)
with ray_session(jobs=1):  # ray.init(), kept to loopback with usage statistics off
    register_env("crmac_team", lambda given: ParallelPettingZooEnv(team_v0.parallel_env(**given)))
    algorithm = config.build_algo()
    for _ in range(5):
        algorithm.train()
    modules = {agent: algorithm.get_module(agent) for agent in team.possible_agents}
    algorithm.stop()


@torch.no_grad()
def act(agent: str, observations: np.ndarray) -> np.ndarray:
    outputs = modules[agent].forward_inference({"obs": torch.as_tensor(observations)})
    return outputs["action_dist_inputs"].numpy().argmax(axis=1)


print(evaluate({agent: functools.partial(act, agent) for agent in modules}, team))
