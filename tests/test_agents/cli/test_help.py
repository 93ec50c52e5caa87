import importlib.metadata
import re
import shlex

import pytest
from typer.main import get_command

from crmac_agents import descriptions
from crmac_agents.cli import app
from crmac_agents.cli.epilogs import EXAMPLES
from crmac_agents.learners import LEARNERS
from crmac_agents.suite.tasks import TASKS
from crmac_baselines import Limits
from crmac_baselines.policies.registry import POLICY_NAMES
from crmac_gym.scenario.presets import PRESETS

COMMANDS = get_command(app).commands


def test_the_described_names_are_the_registries_own():
    assert list(descriptions.REFERENCE_POLICIES) == list(POLICY_NAMES)
    assert list(descriptions.LEARNERS) == list(LEARNERS)
    assert list(descriptions.PRESETS) == list(PRESETS)
    assert list(descriptions.TASKS) == list(TASKS)


def test_the_limits_that_help_shows_are_the_default_ones():
    shown = {option.name: option.show_default for option in COMMANDS["solve"].params}
    assert Limits(float(shown["max_memory_gb"]), float(shown["max_work"])) == Limits()


def test_version(crmac):
    assert crmac("--version").out == f"crmac-gym {importlib.metadata.version('crmac-gym')}\n"


@pytest.mark.parametrize("command", COMMANDS)
def test_help_lists_choices_and_ends_with_examples(crmac, command):
    text = " ".join(crmac(f"{command} --help").out.split())
    assert text.endswith(" ".join(EXAMPLES[command]))
    assert not re.search(r"\d{10}", text)
    assert ("rf-powered" in text) == (command not in ("suite", "paper"))
    assert ("full-power" in text) == (command in ("bench", "evaluate", "sweep"))
    assert ("ppo-lagrangian" in text) == (command not in ("solve", "paper", "scenarios"))


@pytest.mark.parametrize("line", [line for lines in EXAMPLES.values() for line in lines])
def test_an_example_is_a_command_that_parses(line):
    _, name, *words = shlex.split(line.partition(" > ")[0])
    assert COMMANDS[name].make_context(name, words).args == []


@pytest.mark.parametrize("seed", [-1, 2**63])
def test_a_seed_out_of_range_is_an_error(crmac, seed):
    finished = crmac(f"evaluate random --seed {seed}")
    assert finished.status
    assert "--seed" in finished.err


def test_a_scenario_is_shown_with_units_and_meanings(crmac):
    shown = crmac("scenarios --scenario tiny.json").out
    assert re.search(r"battery_uj +0\.8 +µJ +A battery's capacity", shown)
