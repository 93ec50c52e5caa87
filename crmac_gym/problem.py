"""A scenario together with the forms in which an env presents it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from crmac_gym.episode import Episode
from crmac_gym.rules import Menu, Rules
from crmac_gym.sampling import Sampler
from crmac_gym.scenario import Scenario, ScenarioLike, as_scenario
from crmac_gym.spaces.actions import ACTION_FORMS, ActionCodec
from crmac_gym.spaces.observations import OBSERVATION_FORMS, ObservationCodec
from crmac_gym.spaces.states import level_values, nearest_levels
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief, choose, known_keys

FORMS = {
    "actions": ACTION_FORMS,
    "observations": OBSERVATION_FORMS,
    "rewards": ("sampled", "expected"),
}
_OPTIONS = (*FORMS, "quantised")


@dataclass(frozen=True)
class Problem:
    """What every env, policy and solver is built from."""

    scenario: Scenario
    actions: str = "multidiscrete"
    observations: str = "box"
    rewards: str = "sampled"
    quantised: bool = True

    def __post_init__(self) -> None:
        for name, forms in FORMS.items():
            object.__setattr__(self, name, choose(f"form of {name}", getattr(self, name), forms))
        if self.quantised not in (True, False):
            raise ValueError(f"quantised = {brief(self.quantised)}: give True or False")
        if not self.quantised and self.observations != "box":
            raise ValueError(
                f'observations = "{self.observations}": the unquantised env has no levels to '
                'count; use "box"'
            )

    @classmethod
    def from_keywords(cls, scenario: ScenarioLike, keywords: Mapping[str, Any]) -> Problem:
        """From an env's arguments. A mapping in place of the scenario may hold them all."""
        known = ("scenario", *_OPTIONS, *Scenario.model_fields)
        given = known_keys("keyword", keywords, known)
        if isinstance(scenario, Mapping):
            given = known_keys("keyword", scenario, known) | given
            scenario = given.pop("scenario", "default")
        forms = {name: given.pop(name) for name in _OPTIONS if name in given}
        return cls(as_scenario(scenario).replace(**given), **forms)

    @property
    def forms(self) -> dict[str, Any]:
        """The keywords that, with the scenario, make an env of this problem."""
        return {name: getattr(self, name) for name in _OPTIONS}

    @cached_property
    def rules(self) -> Rules:
        return Rules.of(self.scenario, bool(self.quantised), self.rewards == "expected")

    @cached_property
    def menu(self) -> Menu:
        return Menu.of(self.scenario, self.quantised)

    @cached_property
    def action_codec(self) -> ActionCodec:
        return ActionCodec(self.scenario, self.actions)

    @cached_property
    def observation_codec(self) -> ObservationCodec:
        return ObservationCodec(self.scenario, self.observations, self.quantised)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.scenario, self.quantised)

    def draws_to_replay(self, episode: Episode) -> Floats:
        """An episode's draws, checked. If quantised, each gain moves to its nearest level."""
        scenario = self.scenario
        if not isinstance(episode, Episode):
            raise ValueError(f"episode = {brief(episode)}: give a crmac_gym.Episode")
        episode.check_fits(scenario)
        draws = episode.to_draws()
        gains, laws = draws[:, : 2 * scenario.n_users], scenario.per_user("g")
        laws += scenario.per_user("h")
        if self.quantised:
            gains[:] = level_values(laws, nearest_levels(laws, gains))
        elif np.any(gains > self.observation_codec.largest_gains):
            raise ValueError(
                f"episode has a gain of {gains.max():g}, beyond the observation space; "
                "give the scenario laws for g and h that fit the trace"
            )
        return draws


def episode_option(options: Mapping[str, Any] | None) -> Any:
    """What `reset(options=...)` asks to replay, if anything."""
    return known_keys("reset option", options, ("episode",)).get("episode") if options else None
