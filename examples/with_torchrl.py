"""TorchRL: PPO on the native vector env, which it needs in same-step autoreset."""

import gymnasium as gym
import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torch import nn
from torchrl.envs import GymWrapper
from torchrl.modules import MLP, ProbabilisticActor, ValueOperator
from torchrl.objectives import ClipPPOLoss
from torchrl.objectives.value import GAE

from crmac_baselines import evaluate

torch.manual_seed(0)
envs = gym.make_vec(
    "crmac_gym:CRMAC-Discrete-v0",
    64,
    scenario="small",
    autoreset_mode="same-step",
)
env = GymWrapper(envs, categorical_action_encoding=True)
env.set_seed(0)
inputs, outputs = envs.single_observation_space.shape[0], int(envs.single_action_space.n)
net = MLP(inputs, outputs, num_cells=[64, 64], activation_class=nn.Tanh)
actor = ProbabilisticActor(
    TensorDictModule(net, ["observation"], ["logits"]),
    in_keys=["logits"],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = ValueOperator(MLP(inputs, 1, num_cells=[64, 64]), in_keys=["observation"])
advantage = GAE(gamma=1.0, lmbda=0.5, value_network=critic)
loss = ClipPPOLoss(actor, critic, normalize_advantage=True)
optimiser = torch.optim.Adam(loss.parameters(), lr=5e-3)

for _ in range(60):
    with torch.no_grad():
        batch = advantage(env.rollout(40, actor, break_when_any_done=False)).reshape(-1)
    for _ in range(4):
        terms = loss(batch)
        optimiser.zero_grad()
        (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
        optimiser.step()


@torch.no_grad()
def policy(observations: np.ndarray) -> np.ndarray:
    return net(torch.as_tensor(observations)).numpy().argmax(axis=1)


print(evaluate(policy, envs))
