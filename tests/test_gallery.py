"""The scenario files in `examples/models`, and the page that shows them."""

import runpy
from types import SimpleNamespace

import numpy as np
import pytest

from crmac_baselines import evaluate
from crmac_gym import CrmacEnv, Scenario
from crmac_gym.support.settings_file import read_settings
from declared_oracle import DeclaredOracle
from helpers import ROOT

FILES = sorted((ROOT / "examples" / "models").glob("*.toml"))
GALLERY = SimpleNamespace(**runpy.run_path(str(ROOT / "docs" / "make_gallery.py")))
MOST_QUICK_PAIRS = 100_000  # of a state and an action; the oracle lists them all


def oracle_of(path):
    return DeclaredOracle("default", read_settings(path))


def marked(path):
    states, actions = oracle_of(path).shape
    marks = [pytest.mark.slow, pytest.mark.exhaustive] * (states * actions > MOST_QUICK_PAIRS)
    return pytest.param(path, marks=marks, id=path.stem)


def test_each_file_starts_with_a_title_of_its_own_and_a_description():
    heads = [path.read_text(encoding="utf-8").splitlines()[:3] for path in FILES]
    assert all(line.startswith("# ") for head in heads for line in head)
    assert len({title for title, *_ in heads}) == len(FILES) > 0


@pytest.mark.parametrize("path", FILES, ids=lambda path: path.stem)
def test_it_solves_without_a_warning_and_gains_by_sending(path):
    """Any warning is an error in these tests."""
    scenario = Scenario.from_file(path)
    silent = evaluate(lambda seen: np.zeros(len(seen), int), CrmacEnv(scenario, actions="discrete"))
    assert GALLERY.solved(path).episode_return > silent.episode_return + 0.1


@pytest.mark.parametrize("path", [marked(path) for path in FILES])
def test_its_optimum_is_the_oracles(path):
    scenario = Scenario.from_file(path)
    tolerance = 1e-7 if scenario.continuing else 1e-9
    expected = pytest.approx(oracle_of(path).optimal_return(), rel=0, abs=tolerance)
    assert GALLERY.solved(path).episode_return == expected


def test_each_file_has_a_plot_that_passes_through_its_own_value():
    assert sorted(GALLERY.SWEEPS) == sorted(path.stem for path in FILES)
    for name, sweep in GALLERY.SWEEPS.items():
        own, texts = GALLERY.variants(name)
        assert own in sweep.values
        assert len(set(texts)) > 1


def test_the_page_is_current():
    page = GALLERY.PAGE.read_text(encoding="utf-8")
    assert page == GALLERY.page(), "Run: python docs/make_gallery.py"
