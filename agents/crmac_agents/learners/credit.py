"""PPO in which each user's choice, and τ, is credited with the difference that it made.

Among many users, one's choice is a small part of the shared reward and is lost in the others'.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from torch import Tensor

from crmac_gym.support.arrays import Array

# Without this further weight on its entropy, τ settles on one value before the users have learned
# what each would be good for.
_TAU_ENTROPY = 150


class CreditedPPO(PPO):
    """It needs a `SharedPolicy`, and a saved one is an ordinary `PPO`."""

    def __init__(
        self, *arguments: Any, mean_reward: Callable[[Array, Array], Array], **keywords: Any
    ) -> None:
        super().__init__(*arguments, **keywords)
        self.mean_reward = mean_reward  # of observations and actions, as learned

    def train(self) -> None:
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        rollout = self.rollout_buffer
        seen, actions = (
            torch.as_tensor(x).flatten(0, 1) for x in (rollout.observations, rollout.actions)
        )
        returns, clip = torch.as_tensor(rollout.returns).ravel(), self._clip()
        with torch.no_grad():
            law: Any = self.policy.get_distribution(seen)
            before, others = law.log_probs(actions), law.sample()
        credit = self._in_this_slot(seen.numpy(), actions.long().numpy(), others.numpy())
        credit += self.gamma * self._in_batteries()
        credit /= credit.std() + 1e-8
        for _ in range(self.n_epochs):
            for rows in torch.split(torch.randperm(len(seen)), self.batch_size):
                values, _, entropy = self.policy.evaluate_actions(seen[rows], actions[rows])
                ratios = (law.log_probs(actions[rows]) - before[:, rows]).exp()
                gains = ratios * credit[:, rows], ratios.clamp(1 - clip, 1 + clip) * credit[:, rows]
                assert entropy is not None
                entropy = entropy + _TAU_ENTROPY * law.first_entropy()
                loss = -torch.minimum(*gains).sum(0).mean() - self.ent_coef * entropy.mean()
                loss += self.vf_coef * (values.ravel() - returns[rows]).square().mean()
                self.policy.optimizer.zero_grad()
                torch.autograd.backward(loss)
                for network in (self.policy.action_net, self.policy.value_net):
                    torch.nn.utils.clip_grad_norm_(network.parameters(), self.max_grad_norm)
                self.policy.optimizer.step()

    def _clip(self) -> float:
        schedule: Any = self.clip_range
        return float(schedule(self._current_progress_remaining))

    def _in_this_slot(self, seen: Array, actions: Array, others: Array) -> Tensor:
        """By [axis, step]: the mean reward, less that with another draw on this axis alone."""
        credit, earned = np.zeros(actions.T.shape, np.float32), self.mean_reward(seen, actions)
        for axis, own in enumerate(credit):
            rows = np.flatnonzero(others[:, axis] != actions[:, axis])
            changed = actions[rows]
            changed[:, axis] = others[rows, axis]
            own[rows] = earned[rows] - self.mean_reward(seen[rows], changed) if len(rows) else 0
        return torch.from_numpy(credit)

    def _in_batteries(self) -> Tensor:
        """By [axis, step]: each battery's change, at the critic's slope. τ answers for them all."""
        rollout, users = self.rollout_buffer, self.rollout_buffer.action_dim - 1
        now = torch.as_tensor(rollout.observations)
        after = torch.cat([now[1:], torch.as_tensor(self._last_obs)[None]]).requires_grad_()
        ends = np.vstack([rollout.episode_starts[1:], np.asarray(self._last_episode_starts)])
        (slopes,) = torch.autograd.grad(
            self.policy.predict_values(after.flatten(0, 1)).sum(), after
        )
        worth = (slopes * (after.detach() - now))[..., 1 + 2 * users : 1 + 3 * users]
        own = (worth * torch.as_tensor(ends == 0)[..., None]).flatten(0, 1).T
        return torch.cat([own.sum(0, keepdim=True), own])

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "mean_reward"]
