"""Tries each cell of the matrix in `docs/support.md` on tiny scenarios."""

import re
from itertools import product

import pytest
from matplotlib.figure import Figure

from crmac_agents.learners import LEARNERS, hyperparameters, learner_class
from crmac_baselines import (
    RecordRegret,
    as_mdp,
    diagnose,
    evaluate,
    make_policy,
    noncausal_bound,
    plot_policy,
    policy_table,
    policy_values,
    solve,
    solve_constrained,
    trade_off,
)
from crmac_baselines.offline import KnownPath
from crmac_baselines.policies.registry import POLICY_NAMES
from crmac_gym import CrmacEnv, Episode, Levels, Scenario
from crmac_gym.team_v0 import parallel_env
from crmac_gym.vector import CrmacVectorEnv
from helpers import ROOT

STEADY = {"mean": 1, "levels": 1}
BASE = Scenario(
    horizon=2,
    sensing_times_ms=[0.2],
    powers_mw=[0.125],
    battery_uj=0.3,
    initial_battery_uj=0.3,
    g=STEADY,
    h=STEADY,
    harvest_uj={"values": [0, 0.2], "probabilities": [0.5, 0.5]},
    price=1,
)
CHAIN = Levels.markov([0.1, 0.2], [[0.8, 0.2], [0.3, 0.7]])

# Each column has one or more cases. A refusal must name a field of its case.
FEATURES = {
    "fusion": [{"fusion": "and"}],
    "formulas": [
        {"throughput_formula": "sum(p * h)"},
        {"cost_formula": "pu * sum(p > 0)"},
        {"battery_formula": "minimum(left + harvest, 0.2)"},
    ],
    "general formulas": [
        {"cost_formula": "sum(asked_mw)"},
        {"cost_formula": "sum(p * h)"},
        {"throughput_formula": "sum(p * b)"},
    ],
    "queues, slot energy": [
        {"queue_size": 1, "service_formula": "p > 0"},
        {"slot_harvest_formula": "0.1 * pu"},
    ],
    "declared": [
        {"choices": {"mode": {"values": [0, 1]}}},
        {"inputs": {"size": {"distribution": CHAIN}}},
        {"events": {"ok": {"probability": "0.5"}}},
        {"variables": {"sent": {"max": 1, "next": "p > 0"}}},
        {"allowed_formula": "asked_uj <= b"},
    ],
    "Markov": [{"h": CHAIN}, {"harvest_uj": CHAIN}, {"harvest_shared": True}],
    "seen PU": [{"pu_correlation": 0.5, "pu_feedback": True}],
    "hidden PU": [{"pu_correlation": 0.5, "pu_feedback": False}],
    "continuing": [{"continuing": True}],
}


def step(env):
    env.reset(seed=0)
    env.action_space.seed(0)
    env.step(env.action_space.sample())
    return env


def play_envs(scenario):
    for encoding in ("multidiscrete", "discrete", "box"):
        env = step(CrmacEnv(scenario, actions=encoding, observations=encoding))
        assert env.last_slot.p.shape == (scenario.n_users,)


def play_vector_env(scenario):
    step(CrmacVectorEnv(2, scenario))


def render(scenario):
    for mode in ("ansi", "rgb_array"):
        assert len(step(CrmacEnv(scenario, render_mode=mode)).render())


def play_team(scenario):
    env = parallel_env(scenario)
    env.reset(seed=0)
    for agent in env.agents:
        env.action_space(agent).seed(0)
    env.step({agent: env.action_space(agent).sample() for agent in env.agents})


def random(scenario):
    return make_policy("random", scenario, seed=0)


def plays(name):
    def play(scenario):
        env = CrmacEnv(scenario)
        policy = make_policy(name, env)
        env.step(policy.predict(env.reset(seed=0)[0])[0])

    return play


def scores(name):
    return lambda scenario: evaluate(make_policy(name, scenario), scenario)


def trains(name, **settings):
    def train(scenario):
        """`runs.train` would spend nearly all its time on the learning curve."""
        learner = learner_class(name)(scenario, hyperparameters(name, settings), 0)
        learner.learn(lambda: None)
        learner.policy()

    return train


def q_values(scenario):
    solve(scenario).q_values(CrmacEnv(scenario).reset(seed=0)[0])


BRIEF = {"steps": 32, "n_envs": 4, "net_arch": [4]}
ON_POLICY = BRIEF | {"n_steps": 4, "batch_size": 16}
OFF_POLICY = BRIEF | {"learning_starts": 8, "buffer_size": 100, "batch_size": 8}

# Each row, without its markup, has one or more calls.
FUNCTIONS = {
    "the env in every encoding, vector envs, last_slot": [play_envs, play_vector_env],
    "rendering": [render],
    "the team env": [play_team],
    "the unquantised env": [lambda x: step(CrmacEnv(x, quantised=False, actions="box"))],
    "solve, dp, memoryless-dp": [solve, plays("dp"), plays("memoryless-dp")],
    "evaluate, metrics": [
        lambda x: evaluate(random(x), x, metrics=True),
        lambda x: evaluate(random(x), x, metrics=True, episodes=2, seed=0),
    ],
    "solve_constrained, constrained-dp": [solve_constrained, plays("constrained-dp")],
    "trade_off": [trade_off],
    "policy_table, plot_policy": [
        lambda x: policy_table(random(x), x),
        lambda x: plot_policy(random(x), x, ax=Figure().subplots()),
    ],
    "diagnose, q_values, lookup_table": [
        lambda x: diagnose(random(x), x),
        q_values,
        lambda x: solve(x).lookup_table(),
    ],
    "policy_values, as_mdp, RecordRegret": [
        lambda x: policy_values(random(x), x),
        as_mdp,
        lambda x: step(RecordRegret(CrmacEnv(x))),
    ],
    "myopic, fixed-fraction, full-power, random": [
        plays(name) for name in ("myopic", "fixed-fraction", "full-power", "random")
    ],
    "decomposed": [plays("decomposed")],
    "paper-heuristic": [plays("paper-heuristic")],
    "best-response": [scores("best-response")],
    "noncausal and its exact bound": [
        plays("noncausal"),
        lambda x: noncausal_bound(x, episodes=2, method="exact"),
    ],
    "the relaxation": [lambda x: noncausal_bound(x, episodes=2, method="relaxed")],
    "the penalised bound": [lambda x: noncausal_bound(x, episodes=2, method="penalised")],
    "the paper's solver": [lambda x: KnownPath(x, Episode.sample(x, seed=0))],
    "ppo, ppo-lagrangian, dqn, sac": [
        trains("ppo", **ON_POLICY),
        trains("ppo-lagrangian", **ON_POLICY),
        trains("dqn", **OFF_POLICY),
        trains("sac", **OFF_POLICY),
    ],
    "ippo": [trains("ippo", **ON_POLICY)],
    "post-decision": [trains("post-decision", steps=32, n_envs=4)],
}
SLOW = ("rendering", "ppo, ppo-lagrangian, dqn, sac", "ippo", "post-decision")


def read_matrix():
    """Whether the page says that it works, by function and feature."""
    page = (ROOT / "docs" / "support.md").read_text(encoding="utf-8")
    table = re.search(r"(?m)^\| function \|.*\n(\|.*\n)+", page)[0]
    lines = re.sub(r"[`*]", "", table).splitlines()
    (_, *features), _, *rows = ([x.strip() for x in line.split("|")[1:-1]] for line in lines)
    return {
        (function, feature): {"yes": True, "no": False}[cell]
        for function, *cells in rows
        for feature, cell in zip(features, cells, strict=True)
    }


MATRIX = read_matrix()


def cells(works):
    for function, feature in MATRIX:
        if MATRIX[function, feature] == works:
            marks = [pytest.mark.slow, pytest.mark.exhaustive] * (works and function in SLOW)
            yield pytest.param(function, feature, marks=marks)


def together(*features):
    """One scenario with all their cases, of which a later one may replace an earlier."""
    cases = [case for feature in features for case in FEATURES[feature]]
    return BASE.replace(**{field: x for case in cases for field, x in case.items()})


def test_the_page_has_every_function_and_feature():
    assert set(MATRIX) == set(product(FUNCTIONS, FEATURES))


def test_every_policy_and_learner_has_a_row():
    assert {*POLICY_NAMES, *LEARNERS} <= set(re.findall(r"[\w-]+", " ".join(FUNCTIONS)))


@pytest.mark.parametrize(("function", "feature"), list(cells(works=True)))
def test_a_yes_works(function, feature):
    for call in FUNCTIONS[function]:
        call(together(feature))


@pytest.mark.parametrize(("function", "feature"), list(cells(works=False)))
def test_a_no_raises_an_error_that_names_the_field(function, feature):
    for call, case in product(FUNCTIONS[function], FEATURES[feature]):
        scenario = BASE.replace(**case)
        with pytest.raises(ValueError, match=rf"\b({'|'.join(case)})\b"):
            call(scenario)


@pytest.mark.parametrize(
    "feature", ["general formulas", "queues, slot energy", "declared", "continuing"]
)
def test_with_a_hidden_pu_these_have_a_score_and_no_optimum(feature):
    scenario = together("hidden PU", feature)
    with pytest.raises(ValueError, match="hidden PU"):
        solve(scenario)
    assert evaluate(random(scenario), scenario).regret is None
