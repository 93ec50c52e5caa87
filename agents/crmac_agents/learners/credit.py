"""PPO with difference rewards: τ and each user's choice are credited with their own effect.

Among many users, one user's choice is a small part of the shared reward, and the others' hide it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from stable_baselines3 import PPO
from torch import Tensor

from crmac_agents.learners.shared_policy import BatchedMultiCategorical
from crmac_gym import Scenario
from crmac_gym.model.parts import Kind, action_parts
from crmac_gym.spaces.layout import Layout
from crmac_gym.support.arrays import Array

# Without this further weight on its entropy, τ settles on one value before the users have learned
# what each would be good for.
_TAU_ENTROPY = 150


class CreditedPPO(PPO):
    """PPO with one advantage for each axis of the action. A saved one is an ordinary `PPO`.

    Args:
        mean_reward: The learned mean reward of each observation and action in a batch.
        scenario: It says whose each entry of an observation and of an action is.
        **arguments: PPO's own. The policy must be a `SharedPolicy`.
    """

    def __init__(
        self, mean_reward: Callable[[Array, Array], Array], scenario: Scenario, **arguments: Any
    ) -> None:
        super().__init__(**arguments)
        self.mean_reward, self.scenario = mean_reward, scenario

    def train(self) -> None:
        self.policy.set_training_mode(True)
        self._update_learning_rate(self.policy.optimizer)
        rollout = self.rollout_buffer
        observations = torch.as_tensor(rollout.observations).flatten(0, 1)
        actions = torch.as_tensor(rollout.actions).flatten(0, 1)
        returns = torch.as_tensor(rollout.returns).ravel()
        assert callable(self.clip_range)
        clip = self.clip_range(self._current_progress_remaining)

        with torch.no_grad():
            distribution = self.policy.get_distribution(observations)
            assert isinstance(distribution, BatchedMultiCategorical)
            old_log_probs, redrawn = distribution.log_probs(actions), distribution.sample()
        credit = self._in_this_slot(observations.numpy(), actions.long().numpy(), redrawn.numpy())
        credit += self.gamma * self._in_stores()
        credit /= credit.std() + 1e-8

        for _ in range(self.n_epochs):
            for rows in torch.split(torch.randperm(len(observations)), self.batch_size):
                # This also points `distribution`, which the policy reuses, at these rows.
                values, _, entropy = self.policy.evaluate_actions(observations[rows], actions[rows])
                ratios = (distribution.log_probs(actions[rows]) - old_log_probs[:, rows]).exp()
                unclipped = ratios * credit[:, rows]
                clipped = ratios.clamp(1 - clip, 1 + clip) * credit[:, rows]
                assert entropy is not None
                entropy = entropy + _TAU_ENTROPY * distribution.first_entropy()
                surrogate = torch.minimum(unclipped, clipped).sum(0).mean()
                loss = -surrogate - self.ent_coef * entropy.mean()
                loss += self.vf_coef * (values.ravel() - returns[rows]).square().mean()
                self._descend(loss)

    def _descend(self, loss: Tensor) -> None:
        self.policy.optimizer.zero_grad()
        torch.autograd.backward(loss)
        for network in (self.policy.action_net, self.policy.value_net):
            torch.nn.utils.clip_grad_norm_(network.parameters(), self.max_grad_norm)
        self.policy.optimizer.step()

    def _in_this_slot(self, observations: Array, actions: Array, redrawn: Array) -> Tensor:
        """By [axis, step]: the mean reward, less that with another draw on this axis alone."""
        credit = np.zeros(actions.T.shape, np.float32)
        earned = self.mean_reward(observations, actions)
        for axis in range(len(credit)):
            rows = np.flatnonzero(redrawn[:, axis] != actions[:, axis])
            if len(rows):
                changed = actions[rows]
                changed[:, axis] = redrawn[rows, axis]
                credit[axis, rows] = earned[rows] - self.mean_reward(observations[rows], changed)
        return torch.from_numpy(credit)

    def _in_stores(self) -> Tensor:
        """By [axis, step]: the change in batteries, queues and variables, at the critic's slope.

        A user's power gets its own and the shared ones. τ gets them all, and so does a declared
        choice, which may be there to help another user.
        """
        rollout = self.rollout_buffer
        now = torch.as_tensor(rollout.observations)
        after = torch.cat([now[1:], torch.as_tensor(self._last_obs)[None]]).requires_grad_()
        ends = np.vstack([rollout.episode_starts[1:], np.asarray(self._last_episode_starts)])
        values = self.policy.predict_values(after.flatten(0, 1))
        (slopes,) = torch.autograd.grad(values.sum(), after)
        goes_on = torch.as_tensor(ends == 0)[..., None]
        worth = torch.where(goes_on, slopes * (after.detach() - now), 0).flatten(0, 1)
        layout = Layout.of(self.scenario)
        stores = [part for part in layout.parts if part.kind is Kind.CARRIED]
        shared = worth[:, layout.places_of(part for part in stores if part.shared)].sum(dim=1)
        own = worth[:, layout.places_of(part for part in stores if not part.shared)]
        by_user = own.reshape(len(own), -1, layout.users).sum(dim=1).T
        total = by_user.sum(0) + shared
        return torch.cat(
            [
                by_user + shared if part.name == "asked_mw" else total.expand(part.width, -1)
                for part in action_parts(self.scenario)
            ]
        )

    def _excluded_save_params(self) -> list[str]:
        return [*super()._excluded_save_params(), "mean_reward", "scenario"]
