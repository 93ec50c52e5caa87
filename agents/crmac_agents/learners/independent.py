"""The `ippo` learner, independent PPO: each user is one of PPO's envs, and all share a network."""

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv, VecEnvWrapper
from stable_baselines3.common.vec_env.base_vec_env import VecEnvStepReturn

from crmac_agents.learners.network import TeamNetwork, with_identity
from crmac_agents.learners.ppo import PpoLearner
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Array


class IppoLearner(PpoLearner):
    """Actor and critic see one user's observation. Only the model of rewards sees everyone's."""

    def make_env(self) -> VecEnv:
        if self.settings["history"]:
            raise ValueError("history tells which users sensed, which a team's user cannot see.")
        return _RowPerUser(super().make_env(), TeamCodec(self.scenario))

    def policy(self) -> TeamNetwork:
        return TeamNetwork(self.problem, self._actor_layers(), self._activation)

    @property
    def rows_per_env(self) -> int:
        return self.scenario.n_users


class _RowPerUser(VecEnvWrapper):
    """A central env as the team env would show it, with τ and u as two axes of an action."""

    def __init__(self, venv: VecEnv, codec: TeamCodec) -> None:
        self._codec, (self._users, entries) = codec, codec.entries.shape
        observed = spaces.Box(0, 1, (entries + self._users,), np.float32)
        super().__init__(venv, observed, spaces.MultiDiscrete(list(codec.grid.sizes)))
        self.num_envs = venv.num_envs * self._users

    def reset(self) -> Array:
        return self._local(np.asarray(self.venv.reset()))

    def step_async(self, actions: Array) -> None:
        local = self._codec.grid.pack(actions).reshape(-1, self._users)
        self.venv.step_async(self._codec.join(local))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, ended, infos = self.venv.step_wait()
        rows = [info for info in infos for _ in range(self._users)]
        if ended.any():  # they all end together
            last = self._local(np.array([info["terminal_observation"] for info in infos]))
            rows = [
                info | {"terminal_observation": own} for info, own in zip(rows, last, strict=True)
            ]
        each = rewards.repeat(self._users), ended.repeat(self._users)
        return self._local(np.asarray(observations)), *each, rows

    def _local(self, observations: Array) -> Array:
        local = self._codec.split(observations).reshape(len(observations) * self._users, -1)
        return with_identity(local, np.arange(len(local)) % self._users, self._users)
