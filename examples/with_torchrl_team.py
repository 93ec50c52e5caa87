"""TorchRL's multi-agent API: PPO with one network that each radio runs on its own observation."""

import numpy as np
import torch
from tensordict.nn import TensorDictModule
from torchrl.envs import PettingZooWrapper
from torchrl.modules import MultiAgentMLP, ProbabilisticActor
from torchrl.objectives import ClipPPOLoss

from crmac_baselines import evaluate
from crmac_gym import team_v0

torch.manual_seed(0)
team = team_v0.parallel_env(scenario="small")
env = PettingZooWrapper(team, seed=0)  # stacks user_0, user_1, ... as the group "user"
inputs, outputs = team.observation_space("user_0").shape[0], int(team.action_space("user_0").n)
users = len(team.possible_agents)
layout = {"n_agents": users, "centralized": False, "share_params": True, "num_cells": [64, 64]}
net = MultiAgentMLP(inputs, outputs, **layout)
actor = ProbabilisticActor(
    TensorDictModule(net, [("user", "observation")], [("user", "logits")]),
    in_keys={"logits": ("user", "logits")},
    out_keys=[env.action_key],
    distribution_class=torch.distributions.Categorical,
    return_log_prob=True,
)
critic = TensorDictModule(
    MultiAgentMLP(inputs, 1, **layout), [("user", "observation")], [("user", "state_value")]
)
loss = ClipPPOLoss(actor, critic, normalize_advantage=True, normalize_advantage_exclude_dims=[-2])
loss.set_keys(
    reward=env.reward_key,
    action=env.action_key,
    value=("user", "state_value"),
    done=("user", "done"),
    terminated=("user", "terminated"),
)
loss.make_value_estimator(gamma=1.0, lmbda=0.5)
optimiser = torch.optim.Adam(loss.parameters(), lr=5e-3)

for _ in range(20):
    with torch.no_grad():
        batch = loss.value_estimator(env.rollout(300, actor, break_when_any_done=False))
    for _ in range(8):
        terms = loss(batch)
        optimiser.zero_grad()
        (terms["loss_objective"] + terms["loss_critic"] + terms["loss_entropy"]).backward()
        optimiser.step()


@torch.no_grad()
def policy(observations: np.ndarray) -> np.ndarray:
    # `evaluate` asks about one user at a time, and the network wants [batch, user, entry].
    # Its weights are shared and it is not centralised, so any user's place gives the same answer.
    stacked = torch.as_tensor(observations)[:, None].expand(-1, users, -1)
    return net(stacked)[:, 0].numpy().argmax(axis=1)


print(evaluate(policy, team))
