"""The env for users who each decide alone, in PettingZoo's API. It needs the `team` extra."""

import copy
from collections.abc import Mapping
from typing import Any

from gymnasium import spaces
from gymnasium.error import ResetNeeded

from crmac_gym.envs.problem_env import ProblemEnv
from crmac_gym.envs.reseeding import warn_of_reseeding
from crmac_gym.envs.resets import RESET_OPTIONS
from crmac_gym.envs.single import CrmacEnv
from crmac_gym.model.episode import Episode
from crmac_gym.model.slot import Slot
from crmac_gym.scenario import ScenarioLike
from crmac_gym.spaces.team import TeamCodec
from crmac_gym.support.arrays import Array
from crmac_gym.support.inputs import MissingExtraError, brief

try:
    from pettingzoo import ParallelEnv
    from pettingzoo.utils import parallel_to_aec
except ImportError:
    raise MissingExtraError(
        'Teams need PettingZoo: run pip install ".[team]" in a clone.'
    ) from None

__all__ = ["CrmacTeamEnv", "env", "parallel_env"]


class CrmacTeamEnv(ProblemEnv, ParallelEnv):  # type: ignore[misc]
    """The radios of `CrmacEnv`, each deciding for itself, as a PettingZoo `ParallelEnv`.

    The agents are `user_0`, `user_1`, and so on. `parallel_env` is another name for this class.

    Args:
        scenario: A `Scenario`, a preset's name, a mapping of fields, or a scenario file's path.
        render_mode: As for `CrmacEnv`.
        **keywords: Any other argument of `CrmacEnv`, but for `actions`, `observations` and
            `quantised`.

    Raises:
        ValueError: If an argument is unknown or has a bad value.

    Actions:
        One `Discrete`: τ index × (number of powers + 1) + u. The slot's τ is the longest that a
        user with u ≥ 1 asks for, or the shortest if all sit out. Declared choices follow, in C
        order over [τ, u, choices…]. A shared one is that of the user who sets τ: the first of
        several, and user 0 if all sit out.

    Observations:
        The entries of the central box observation that are the user's own or common: [slots left,
        g, h, b], then its queue, its last harvest, the PU's entry, inputs and variables where
        those exist. `state()` is the whole.

    Rewards:
        Every agent gets the whole reward of `CrmacEnv`.

    Info:
        Every agent gets that of `CrmacEnv`, with `final_throughput` and `final_cost`. Those are the
        sums of the latest episode to end since the last seed, and a reset keeps them.

    Example:
        >>> from crmac_gym import team_v0
        >>> observations, infos = team_v0.parallel_env(scenario="small").reset(seed=0)
        >>> {agent: seen.shape for agent, seen in observations.items()}
        {'user_0': (4,), 'user_1': (4,)}
    """

    metadata = {**CrmacEnv.metadata, "name": "crmac_team_v0", "is_parallelizable": True}  # noqa: RUF012
    _final = (0.0, 0.0)
    _rng_at_reset: object = None  # an `np_random` that a user has set; only `env` draws

    def __init__(
        self, scenario: ScenarioLike = "default", render_mode: str | None = None, **keywords: object
    ) -> None:
        self.env = central = CrmacEnv(scenario, render_mode, **keywords)
        self.problem, self.render_mode = central.problem, central.render_mode
        for name, usual in {
            "actions": "multidiscrete",
            "observations": "box",
            "quantised": True,
        }.items():
            if (given := self.problem.forms[name]) != usual:
                raise ValueError(f"{name} = {given!r}: a team has its own spaces; leave {name} out")
        self._codec = codec = TeamCodec(self.scenario)
        self.possible_agents, self.state_space = list(codec.agents), central.observation_space
        self.observation_spaces = {agent: codec.observation_space() for agent in codec.agents}
        self.action_spaces = {agent: codec.grid.space() for agent in codec.agents}
        self.agents: list[str] = []
        self._state: Array | None = None

    @property
    def episode(self) -> Episode:
        """The randomness of the episode in play, its future included."""
        return self.env.episode

    @property
    def last_slot(self) -> Slot:
        """What happened in the last step, for all users."""
        return self.env.last_slot

    def observation_space(self, agent: str) -> spaces.Space[Any]:
        """Give one agent's observation space.

        Args:
            agent: Its name, such as `"user_0"`.

        Returns:
            A box, which is alike for all agents.
        """
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> spaces.Space[Any]:
        """Give one agent's action space.

        Args:
            agent: Its name, such as `"user_0"`.

        Returns:
            A `Discrete`, which is alike for all agents.
        """
        return self.action_spaces[agent]

    def state(self) -> Array:
        """Give what a central controller would see.

        Returns:
            The box observation of `CrmacEnv`.

        Raises:
            gymnasium.error.ResetNeeded: Before the first reset.
        """
        if self._state is None:
            raise ResetNeeded("There is no state yet; call reset() first.")
        return self._state.copy()

    def reset(
        self, seed: int | None = None, options: Mapping[str, Any] | None = None
    ) -> tuple[dict[str, Array], dict[str, dict[str, Any]]]:
        """Start an episode.

        Args:
            seed: The seed of this episode and the following ones.
            options: `{"episode": episode}` replays that `Episode`, and `{"observation": state}`
                goes on from what `state()` gave. Any other option is ignored, as PettingZoo asks.

        Returns:
            The observations and the infos, each by agent.
        """
        known = {name: (options or {}).get(name) for name in RESET_OPTIONS}
        self._state, info = self.env.reset(seed=seed, options=known)
        self.agents = list(self._codec.agents)
        self._rng_at_reset = getattr(self, "np_random", None)
        self._final = self._final if seed is None else (0.0, 0.0)
        return self._local(), self._for_each(self._with_final(info))

    def step(self, actions: Mapping[str, object]) -> tuple[dict[str, Any], ...]:
        """Play one slot.

        Args:
            actions: Each agent's action, by its name.

        Returns:
            The observations, rewards, terminations, truncations and infos, each by agent.

        Raises:
            ValueError: If an agent's action is missing or is not in its space.
            gymnasium.error.ResetNeeded: If no episode is in play.
        """
        if not self.agents:
            raise ResetNeeded("step() was called outside an episode; call reset() first.")
        if not isinstance(actions, Mapping) or actions.keys() != set(self.agents):
            raise ValueError(f"actions = {brief(actions)}: give one for each of {self.agents}")
        if getattr(self, "np_random", None) is not self._rng_at_reset:
            warn_of_reseeding()
        grid = self._codec.grid
        local = [grid.pack(grid.unpack(actions[agent], ())) for agent in self.agents]
        self._state, reward, terminated, truncated, info = self.env.step(self._codec.join(local))
        if terminated or truncated:
            self.agents = []
            self._final = info["episode_throughput"], info["episode_cost"]
        return self._local(), *map(
            self._for_each, (reward, terminated, truncated, self._with_final(info))
        )

    def render(self) -> Any:
        """Show the slot that was just played.

        Returns:
            What `CrmacEnv.render` gives.
        """
        return self.env.render()

    def close(self) -> None:
        """Close the window, if `"human"` rendering has opened one."""
        self.env.close()

    def _with_final(self, info: dict[str, Any]) -> dict[str, Any]:
        """In every info, as TorchRL needs."""
        return info | {"final_throughput": self._final[0], "final_cost": self._final[1]}

    def _local(self) -> dict[str, Array]:
        return dict(zip(self._codec.agents, self._codec.split(self.state()), strict=True))

    def _for_each(self, value: object) -> dict[str, Any]:
        return {agent: copy.copy(value) for agent in self._codec.agents}


parallel_env = CrmacTeamEnv


def env(*arguments: Any, **keywords: Any) -> Any:
    """Make the team env in PettingZoo's turn-by-turn API.

    Args:
        *arguments: Those of `CrmacTeamEnv`.
        **keywords: Those of `CrmacTeamEnv`.

    Returns:
        A PettingZoo `AECEnv`.
    """
    return parallel_to_aec(CrmacTeamEnv(*arguments, **keywords))
