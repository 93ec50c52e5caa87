"""Defines the options that several commands share, and reads their values."""

from __future__ import annotations

from typing import TYPE_CHECKING, Annotated, Any

from typer import BadParameter, Option

from crmac_agents import descriptions

if TYPE_CHECKING:
    from crmac_baselines import Limits
    from crmac_gym import Scenario

_MOST_STEPS = 10**12


def checked_seed(seed: int | None) -> int | None:
    """As Typer's `max`, the limit would fill the help with a number of nineteen digits."""
    from crmac_baselines.support.episodes import MAX_TRAINING_SEED

    if seed is not None and not 0 <= seed <= MAX_TRAINING_SEED:
        bits = MAX_TRAINING_SEED.bit_length()
        raise BadParameter(f"give a whole number from 0 to below 2^{bits}.")
    return seed


ScenarioName = Annotated[
    str | None,
    Option(
        "--scenario",
        metavar="NAME|FILE",
        help=f"A TOML or JSON file, or a preset: {', '.join(descriptions.PRESETS)}.",
        show_default="default",
    ),
]
Settings = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="FIELD=VALUE",
        help="Change a scenario field, as in horizon=10, h.mean=2 or price=shadow. The command "
        "scenarios explains the fields.",
    ),
]
Params = Annotated[
    list[str] | None, Option("--param", metavar="NAME=VALUE", help="Change a hyperparameter.")
]
Steps = Annotated[
    str | None,
    Option(metavar="COUNT", help="Training steps, such as 2e6.", show_default="the learner's own"),
]
Seed = Annotated[int, Option(callback=checked_seed, help="The random seed.")]
Seeds = Annotated[int, Option(min=1, max=10_000, help="How many seeds, counting up from --seed.")]
Episodes = Annotated[
    int | None,
    Option(min=1, max=100_000_000, help="Simulate this many episodes, and give no exact score."),
]
AsJson = Annotated[bool, Option("--json", help="Print JSON alone on standard output.")]
MaxMemory = Annotated[
    float | None,
    Option("--max-memory-gb", help="The most memory for exact methods.", show_default="4"),
]
MaxWork = Annotated[
    float | None,
    Option("--max-work", help="The most operations for exact methods.", show_default="2e12"),
]


def read_limits(memory_gb: float | None, work: float | None) -> Limits:
    from crmac_baselines import Limits

    given = {"memory_gb": memory_gb, "work": work}
    return Limits(**{name: value for name, value in given.items() if value is not None})


def read_scenario(
    given: Scenario | str | None, settings: list[str] | None, limits: Limits | None = None
) -> Scenario:
    from crmac_agents.overrides import apply_settings, parse_settings
    from crmac_gym.scenario import as_scenario

    scenario = as_scenario("default" if given is None else given)
    return apply_settings(
        scenario, parse_settings(settings or []), limits or read_limits(None, None)
    )


def read_count(name: str, text: str | None) -> int | None:
    """A whole number, which may be written as 1e5."""
    from crmac_agents.overrides import parse_settings
    from crmac_gym.support.inputs import check_count

    return None if text is None else check_count(name, parse_settings([f"{name}={text}"])[name])


def read_params(params: list[str] | None, steps: str | None) -> dict[str, Any]:
    from crmac_agents.overrides import parse_settings
    from crmac_gym.support.inputs import check_count

    changes = parse_settings([*(params or []), *([] if steps is None else [f"steps={steps}"])])
    if "steps" in changes:
        check_count("steps", changes["steps"], high=_MOST_STEPS)
    return changes
