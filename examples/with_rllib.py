"""RLlib: PPO, with the env class itself and its arguments in `env_config`."""

import numpy as np
import torch
from ray.rllib.algorithms.ppo import PPOConfig

from crmac_agents.ray_session import ray_session
from crmac_baselines import evaluate
from crmac_gym import CrmacEnv

ENV_CONFIG = {"scenario": "small", "actions": "discrete"}

config = (
    PPOConfig()
    .environment(CrmacEnv, env_config=ENV_CONFIG)
    .env_runners(num_env_runners=1, num_envs_per_env_runner=8)
    .training(gamma=1.0, lambda_=0.5, lr=3e-3, train_batch_size_per_learner=2000, num_epochs=4)
    .rl_module(model_config={"fcnet_hiddens": [64, 64]})
    .debugging(seed=0)
)
with ray_session(jobs=2):  # ray.init(), kept to loopback with usage statistics off
    algorithm = config.build_algo()
    for _ in range(5):
        algorithm.train()
    module = algorithm.get_module()
    algorithm.stop()


@torch.no_grad()
def policy(observations: np.ndarray) -> np.ndarray:
    logits = module.forward_inference({"obs": torch.as_tensor(observations)})["action_dist_inputs"]
    return logits.numpy().argmax(axis=1)


print(evaluate(policy, CrmacEnv(ENV_CONFIG)))
