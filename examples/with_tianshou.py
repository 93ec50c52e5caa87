"""Tianshou: DQN on the discrete id."""

import gymnasium as gym
import numpy as np
import torch
from tianshou.algorithm import DQN
from tianshou.algorithm.modelfree.dqn import DiscreteQLearningPolicy
from tianshou.algorithm.optim import AdamOptimizerFactory
from tianshou.data import Collector, VectorReplayBuffer
from tianshou.env import DummyVectorEnv
from tianshou.trainer import OffPolicyTrainerParams
from tianshou.utils.net.common import Net

from crmac_baselines import evaluate


def make_env():
    return gym.make("crmac_gym:CRMAC-Discrete-v0", scenario="small")


torch.manual_seed(0)
np.random.seed(0)  # noqa: NPY002 (Tianshou explores with NumPy's global generator)
env, envs = make_env(), DummyVectorEnv([make_env] * 8)
envs.seed(0)
net = Net(
    state_shape=env.observation_space.shape, action_shape=env.action_space.n, hidden_sizes=[64, 64]
)
algorithm = DQN(
    policy=DiscreteQLearningPolicy(model=net, action_space=env.action_space, eps_training=0.3),
    optim=AdamOptimizerFactory(lr=2e-3),
    gamma=0.9,
    target_update_freq=200,
)
collector = Collector(algorithm, envs, VectorReplayBuffer(20_000, 8), exploration_noise=True)
algorithm.run_training(
    OffPolicyTrainerParams(
        training_collector=collector,
        max_epochs=1,
        epoch_num_steps=20_000,
        collection_step_num_env_steps=80,
        update_step_num_gradient_steps_per_sample=0.1,
        batch_size=128,
        show_progress=False,
    )
)


@torch.no_grad()
def policy(observations: np.ndarray) -> np.ndarray:
    return net(observations)[0].numpy().argmax(axis=1)


print(evaluate(policy, env))
