"""A `Problem` is a scenario with the encodings of its actions, observations and rewards."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from crmac_gym.model.action_table import ActionTable
from crmac_gym.model.decisions import DecisionReader
from crmac_gym.model.draws import DrawLayout
from crmac_gym.model.episode import Episode
from crmac_gym.model.parts import drawn_parts
from crmac_gym.model.payoff import Payoff, has_formulas
from crmac_gym.model.rules import Rules
from crmac_gym.model.sampling import Sampler, require_plain
from crmac_gym.scenario import Scenario, ScenarioLike, ScenarioWarning, as_scenario
from crmac_gym.scenario.battery import BatteryRule
from crmac_gym.spaces.actions import ACTION_FORMS, ActionCodec
from crmac_gym.spaces.layout import Layout
from crmac_gym.spaces.observations import OBSERVATION_FORMS, ObservationCodec
from crmac_gym.spaces.states import level_values, nearest_levels
from crmac_gym.support.arrays import Floats
from crmac_gym.support.inputs import brief, choose, known_keys

FORMS = {
    "actions": ACTION_FORMS,
    "observations": OBSERVATION_FORMS,
    "rewards": ("sampled", "expected"),
}
_OPTIONS = (*FORMS, "quantised", "episodes")
_CACHE_VERSION = 2  # raise it when the attributes of a cached part of `Problem` change


@dataclass(frozen=True)
class Problem:
    """What every env, policy and solver is built from."""

    scenario: Scenario
    actions: str = "multidiscrete"
    observations: str = "box"
    rewards: str = "sampled"
    quantised: bool = True
    episodes: tuple[Episode, ...] = field(default=(), repr=False)  # if any, resets draw from these

    def __post_init__(self) -> None:
        for name, forms in FORMS.items():
            object.__setattr__(self, name, choose(f"kind of {name}", getattr(self, name), forms))
        if self.quantised not in (True, False):
            raise ValueError(f"quantised = {brief(self.quantised)}: give True or False")
        if not self.quantised and self.observations != "box":
            raise ValueError(
                f'observations = "{self.observations}": the unquantised env has no levels to '
                'count; use "box"'
            )
        if not self.quantised:
            require_plain(self.scenario)
        object.__setattr__(self, "episodes", as_episodes(self.episodes, self.scenario))

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"cache_version": _CACHE_VERSION}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An older pickle lacks later fields, and its cached parts are of another design."""
        if state.pop("cache_version", None) != _CACHE_VERSION:
            state = {one.name: state.get(one.name, one.default) for one in fields(self)}
        vars(self).update(state)

    @classmethod
    def from_keywords(cls, scenario: ScenarioLike, keywords: Mapping[str, object]) -> Problem:
        """From an env's arguments. A mapping in place of the scenario may hold them all."""
        known = ("scenario", *_OPTIONS, *Scenario.model_fields)
        given = known_keys("keyword", keywords, known)
        if isinstance(scenario, Mapping):
            given = known_keys("keyword", scenario, known) | given
            scenario = given.pop("scenario", "default")
        forms = {name: given.pop(name) for name in _OPTIONS if name in given}
        if isinstance(listed := forms.get("episodes"), list) and not listed:
            raise ValueError("episodes is an empty list; give at least one Episode")
        return cls(as_scenario(scenario).replace(**given), **forms)

    @property
    def forms(self) -> dict[str, Any]:
        """The keywords that, with the scenario, make an env of this problem."""
        return {name: getattr(self, name) for name in _OPTIONS}

    @cached_property
    def rules(self) -> Rules:
        return Rules.of(self.scenario, bool(self.quantised), self.rewards == "expected")

    @cached_property
    def action_table(self) -> ActionTable:
        return ActionTable.of(self.scenario, self.quantised)

    @cached_property
    def payoff(self) -> Payoff | None:
        """None where the built-in rules supply the pay stage."""
        return Payoff(self.scenario) if has_formulas(self.scenario) else None

    @cached_property
    def battery_rule(self) -> BatteryRule:
        return BatteryRule(self.scenario, self.quantised)

    @cached_property
    def decision_reader(self) -> DecisionReader:
        return DecisionReader(self.scenario, self.quantised)

    @cached_property
    def layout(self) -> Layout:
        return Layout.of(self.scenario)

    @cached_property
    def draw_layout(self) -> DrawLayout:
        return DrawLayout.of(self.scenario)

    @cached_property
    def action_codec(self) -> ActionCodec:
        return ActionCodec(self.scenario, self.actions)

    @cached_property
    def observation_codec(self) -> ObservationCodec:
        return ObservationCodec(self.scenario, self.observations, self.quantised)

    @cached_property
    def sampler(self) -> Sampler:
        return Sampler(self.scenario, self.quantised)

    @cached_property
    def listed_draws(self) -> Floats:
        return np.stack([self.draws_to_replay(episode) for episode in self.episodes])

    def draw(self, rng: np.random.Generator, count: int) -> Floats:
        """New episodes: from the scenario's distributions, or picked at random among `episodes`."""
        if self.episodes:
            return self.listed_draws[(rng.random(count) * len(self.episodes)).astype(np.int64)]
        return self.sampler.draw(rng, count)

    def episode_of(self, draws: Floats, pu_drawn: bool = True) -> Episode:
        return Episode.from_draws(draws, self.scenario.horizon, pu_drawn, self.draw_layout)

    def pu_drawn(self, replayed: Episode | Sequence[Episode] | None) -> bool:
        """Whether the PU is drawn in all that a reset replays, or else may pick."""
        listed = [replayed] if isinstance(replayed, Episode) else replayed
        return all(one.pu_drawn for one in listed) if listed else self._listed_pu_drawn

    @cached_property
    def _listed_pu_drawn(self) -> bool:
        return all(one.pu_drawn for one in self.episodes)

    def memory_shown(self, draws: Floats) -> Floats:
        """`States.memory` at each slot's start and at the end. A sensing decision is left at 0."""
        scenario, part, drawn = self.scenario, self.layout.memory, self.draw_layout.split(draws)
        memory = np.zeros((*draws.shape[:-1], part.stop - part.start))
        if harvests := scenario.shown_harvests:
            levels = nearest_levels(harvests, drawn.harvest_uj)
            memory[..., : len(harvests)] = level_values(harvests, levels)
        if scenario.pu_correlation and scenario.pu_feedback:
            memory[..., self.layout.pu.start - part.start] = drawn.pu_active
        return np.roll(memory, 1, axis=-2) if memory.size else memory

    def draws_to_replay(self, episode: Episode) -> Floats:
        """An episode's draws, checked. If quantised, gains and inputs take the nearest level."""
        scenario = self.scenario
        if not isinstance(episode, Episode):
            raise ValueError(f"episode = {brief(episode)}: give a crmac_gym.Episode")
        episode.check_fits(scenario)
        if self.rewards == "expected" and not episode.pu_drawn:
            warnings.warn(
                "rewards = \"expected\" averages over the scenario's PU, so this episode's own "
                'pu_active does not reach the reward or the cost; use rewards = "sampled"',
                ScenarioWarning,
                stacklevel=2,
            )
        draws = episode.to_draws(scenario)
        gains, parts = draws[:, self.draw_layout.gains], drawn_parts(scenario)
        if self.quantised:
            columns = self.draw_layout.columns_of(parts)
            sources = [levels for part in parts for levels in part.distributions]
            draws[:, columns] = level_values(sources, nearest_levels(sources, draws[:, columns]))
        elif np.any(gains > self.observation_codec.largest_gains):
            raise ValueError(
                f"episode has a gain of {gains.max():g}, beyond the observation space; "
                "give the scenario distributions for g and h that fit the trace"
            )
        return draws


def as_episodes(given: object, scenario: Scenario) -> tuple[Episode, ...]:
    """Episodes that fit the scenario, each given as itself or as its `to_dict`."""
    listed = [] if given is None else [given] if isinstance(given, Episode) else given
    if not isinstance(listed, Sequence) or not all(isinstance(x, Episode | dict) for x in listed):
        raise ValueError(
            f"episodes = {brief(given)}: give a list of crmac_gym.Episode, as from Episode.windows"
        )
    episodes = tuple(Episode(**one) if isinstance(one, dict) else one for one in listed)
    for episode in episodes:
        episode.check_fits(scenario)
    return episodes
