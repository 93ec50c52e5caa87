"""Teams, reference policies and the tools around them, on models with declarations."""

import itertools

import gymnasium as gym
import numpy as np
import pytest

import crmac_baselines
from cases import quietly
from crmac_baselines import PhysicalUnits, RecordRegret, evaluate, make_policy
from crmac_baselines.bounds.bound import estimate_bound
from crmac_baselines.offline import KnownPath
from crmac_baselines.policies.additive import AdditivePolicy
from crmac_baselines.solver.refusals import NotExtendedError
from crmac_gym import CrmacEnv, Episode, Scenario, SlotHistory
from crmac_gym.envs.problem import Problem
from crmac_gym.spaces.team import TeamCodec
from declared_oracle import DeclaredOracle
from helpers import needs_native_vector

NUMBERED = {"observations": "multidiscrete", "actions": "discrete"}
SMALL, LINK = Scenario.preset("small"), Scenario.preset("link")
TOWER = {"values": [0.3, 1.1], "transitions": [[0.9, 0.1], [0.4, 0.6]]}
RADIO = {
    "horizon": 4,
    "battery_uj": 0.4,
    "powers_mw": [0.15, 0.3],
    "g": {"mean": 1, "levels": 1},
    "h": {"mean": 1, "levels": 1},
}
CHANGES = RADIO | {
    "constants": {"worth": [1.0, 1.5]},
    "choices": {"band": {"values": [1, 0], "shared": True}, "boost": {"values": [0.5, -1.0, 2.0]}},
    "inputs": {"tower": {"distribution": TOWER, "shared": True}},
    "events": {"ok": {"probability": "(p > 0) * where(band == (tower > 0.3), 0.9, 0.4)"}},
    "variables": {"heat": {"max": 1, "next": "(boost > 1) * a"}},
    "allowed_formula": "(asked_uj <= b) * (heat * boost < 1)",
    "throughput_formula": "sum(worth * ok * (1 + boost * p) - 0.1 * heat)",
}
MODEL = quietly(SMALL, **CHANGES)


@pytest.fixture(scope="module")
def oracle():
    return DeclaredOracle("small", CHANGES)


def central_action(local):
    """The rule of the manual, for rows of [τ, u, band, boost]."""
    senders = [own for own in local if own[1]]
    tau, _, band, _ = max(senders, key=lambda own: own[0]) if senders else (0, *local[0][1:])
    return [tau, *(own[1] for own in local), band, *(own[3] for own in local)]


def test_a_shared_choice_belongs_to_the_user_who_sets_tau():
    choices = {"band": {"values": [0, 1], "shared": True}, "boost": {"values": [0, 1]}}
    codec = TeamCodec(quietly(SMALL, n_users=3, powers_mw=[0.5], choices=choices))
    local = list(itertools.product(range(2), repeat=4))
    everyone = np.array(list(itertools.product(range(16), repeat=3)))
    expected = np.array([central_action([local[x] for x in row]) for row in everyone])
    np.testing.assert_array_equal(codec.join(everyone), expected)

    own = np.random.default_rng(0).dirichlet(np.ones(16), 3)
    joint = np.bincount(expected @ 2 ** np.arange(8)[::-1], own[range(3), everyone].prod(axis=1))
    assert codec.join_probabilities(own[None])[0] == pytest.approx(joint, abs=1e-15)


class Teammate:
    """Its probabilities turn on all that it sees."""

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.weights = self.rng.normal(size=(6, 36))

    def action_probabilities(self, seen):
        odds = np.exp(seen @ self.weights)
        return odds / odds.sum(axis=-1, keepdims=True)

    def predict(self, seen, **_):
        below = self.action_probabilities(seen).cumsum(axis=-1)[..., :-1]
        return (below < self.rng.random((*seen.shape[:-1], 1))).sum(axis=-1), None


def test_a_sampling_team_has_the_oracles_score(oracle):
    team_v0 = pytest.importorskip("crmac_gym.team_v0")
    team = {f"user_{user}": Teammate(user) for user in range(2)}
    local = list(np.ndindex(2, 3, 2, 3))
    central = np.array([central_action(pair) for pair in itertools.product(local, repeat=2)])
    to_central = np.eye(oracle.actions.count)[np.ravel_multi_index(central.T, oracle.actions.sizes)]
    policy = []
    for seen in map(oracle.box_observations, range(oracle.slots)):
        first = team["user_0"].action_probabilities(seen[:, [0, 1, 3, 5, 7, 8]])
        second = team["user_1"].action_probabilities(seen[:, [0, 2, 4, 6, 7, 9]])
        policy.append((first[:, :, None] * second[:, None]).reshape(len(seen), -1) @ to_central)
    expected = oracle.score(np.array(policy)).episode_return
    env = team_v0.parallel_env(MODEL)
    assert evaluate(team, env).episode_return == pytest.approx(expected, abs=1e-6)
    played = evaluate(team, env, episodes=60)
    assert abs(played.episode_return - expected) < 4 * played.stderr


def test_myopic_takes_the_best_reward_from_tables_and_by_search(oracle):
    best, problem = oracle.rewards.max(axis=1), Problem(MODEL, actions="discrete")
    for policy in (make_policy("myopic", problem), AdditivePolicy(problem)):
        actions = policy.predict(oracle.box_observations().astype(np.float32))[0]
        assert oracle.rewards[range(len(best)), actions] == pytest.approx(best, abs=1e-12)


def test_the_search_weighs_more_events_than_an_expected_reward_does():
    """Sending pays 1 with the probability `odds`, and costs 0.4."""
    odds = np.linspace(0.05, 0.95, 10)
    crowd = quietly(
        LINK,
        n_users=10,
        constants={"odds": odds.tolist()},
        events={"ok": {"probability": "odds"}},
        throughput_formula="sum((p > 0) * (ok - 0.4))",
    )
    seen = CrmacEnv(crowd).reset(seed=0)[0]
    assert AdditivePolicy(Problem(crowd)).predict(seen)[0].tolist() == [0, *(odds > 0.4)]


def test_the_search_gives_a_slot_that_only_one_may_use_to_the_best_user():
    one_at_a_time = quietly(
        LINK,
        n_users=3,
        allowed_formula="sum(asked_mw > 0) <= 1",
        throughput_formula="sum([1, 3, 2] * p)",
    )
    seen = CrmacEnv(one_at_a_time).reset(seed=0)[0]
    assert AdditivePolicy(Problem(one_at_a_time)).predict(seen)[0].tolist() == [0, 0, 1, 0]


def test_blind_policies_take_first_values_and_random_draws_them(oracle):
    env = CrmacEnv(MODEL, **NUMBERED)
    full = np.ravel_multi_index([0, 2, 2, 0, 0, 0], oracle.actions.sizes)
    for name, policy in {
        "full-power": oracle.tabulate(lambda seen: np.full(len(seen), full)),
        "random": np.full((oracle.slots, *oracle.shape), 1 / oracle.actions.count),
    }.items():
        found = evaluate(make_policy(name, env), env).episode_return
        assert found == pytest.approx(oracle.score(policy).episode_return, abs=1e-9)


def test_memoryless_dp_is_optimal_for_an_input_without_memory(oracle):
    steady = {"values": TOWER["values"], "probabilities": [0.8, 0.2]}
    inputs = {"tower": {"distribution": steady, "shared": True}}
    values = DeclaredOracle("small", CHANGES | {"inputs": inputs}).q_values()
    policy = make_policy("memoryless-dp", CrmacEnv(MODEL, **NUMBERED))
    taken = oracle.tabulate(lambda seen: policy.predict(seen)[0])
    assert (taken * values).sum(axis=-1) == pytest.approx(values.max(axis=-1), abs=1e-9)


DECLARATIONS = {
    "choices": {"x": {"values": [0, 1]}},
    "inputs": {"x": {"distribution": {"values": [0, 1], "probabilities": [0.5, 0.5]}}},
    "events": {"x": {"probability": "0.5"}},
    "variables": {"x": {"max": 1, "next": "a"}},
    "allowed_formula": "asked_uj <= b",
}


@pytest.mark.parametrize("field", DECLARATIONS)
def test_methods_for_the_built_in_model_refuse_each_declaration_by_name(field):
    scenario = quietly(SMALL, **{field: DECLARATIONS[field]})
    for name in ("noncausal", "paper-heuristic", "decomposed", "best-response"):
        with pytest.raises(NotExtendedError, match=f"scenario's {field}"):
            make_policy(name, scenario)
    with pytest.raises(NotExtendedError, match=f"scenario's {field}"):
        estimate_bound(Problem(scenario))
    with pytest.raises(NotExtendedError, match=f"scenario's {field}"):
        KnownPath(scenario, Episode.sample(scenario, 0))


def test_per_user_constants_that_scale_the_gains_give_the_scores_of_those_gains():
    radio, formula = SMALL.replace(**RADIO), "w * log2(1 + sum(k * p * h))"
    named = radio.replace(constants={"k": [0.2, 3]}, throughput_formula=formula)
    built_in = radio.replace(h=[{"mean": k, "levels": 1} for k in (0.2, 3)])
    for name in ("paper-heuristic", "decomposed"):
        found, expected = (evaluate(make_policy(name, x), x) for x in (named, built_in))
        assert found.episode_return == pytest.approx(expected.episode_return, abs=1e-9)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"choices": {"x": {"values": [0, 2]}}}, r"values = \[0.0, 1.0\].*values = \[0.0, 2.0\]"),
        ({"choices": {"x": {"values": [0, 1], "shared": True}}}, "per-user choices.x.*shared"),
        ({"choices": {}}, "has no choices.x"),
        ({"variables": {"y": {"max": 2, "next": "a"}}}, "max = 1.*max = 2"),
    ],
)
def test_a_policy_is_refused_where_a_declared_entry_means_something_else(changes, cause):
    own = quietly(LINK, choices=DECLARATIONS["choices"], variables={"y": {"max": 1, "next": "a"}})
    with pytest.raises(ValueError, match=cause):
        evaluate(make_policy("random", own), quietly(own, **changes))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_an_untrained_ppo_has_the_oracles_score_and_a_note_on_other_declarations(oracle):
    sb3 = pytest.importorskip("stable_baselines3")
    model = sb3.PPO("MlpPolicy", CrmacEnv(MODEL), seed=0, device="cpu")
    actions = [model.predict(oracle.box_observations(x), deterministic=True)[0] for x in range(4)]
    flat = np.ravel_multi_index(np.transpose(actions, (2, 0, 1)), oracle.actions.sizes)
    expected = oracle.score(np.eye(oracle.actions.count)[flat]).episode_return
    score = evaluate(model, MODEL)
    assert score.episode_return == pytest.approx(expected, abs=1e-9)
    assert "trained with" not in str(score)
    other = CHANGES["choices"] | {"band": {"values": [0, 1], "shared": True}}
    assert "trained with shared choices.band" in str(evaluate(model, quietly(MODEL, choices=other)))


def test_physical_units_are_what_the_env_then_plays():
    env, barred = CrmacEnv(quietly(MODEL, horizon=60)), 0
    units, seen = PhysicalUnits(env), env.reset(seed=0)[0]
    for action in np.random.default_rng(0).integers(env.action_space.nvec, size=(60, 6)):
        state, meant = units.state(seen), units.action(action, seen)
        seen, slot = env.step(action)[0], env.last_slot
        np.testing.assert_equal(state.declared, {"tower": slot.tower, "heat": slot.heat})
        np.testing.assert_equal(meant.choices, {"band": slot.band, "boost": slot.boost})
        np.testing.assert_equal(meant[1:3], (slot.a, slot.asked_mw))
        barred += np.sum((action[1:3] > 0) & (slot.asked_mw == 0))
    assert barred
    written = units.action_for([0.2, 0.6], [[0.3, 0]] * 2, choices={"boost": [-1, 2]})
    assert written.tolist() == [[0, 2, 0, 0, 1, 2], [1, 2, 0, 0, 1, 2]]
    for choices, cause in (({"bnad": 0}, "'bnad'.*declares"), ({"band": 3}, "choices.band.values")):
        with pytest.raises(ValueError, match=cause):
            units.action_for(0.2, [0, 0], choices=choices)


@needs_native_vector
@pytest.mark.parametrize("library", ["single", "gymnasium", "sb3"])
def test_recorded_regret_is_what_the_action_loses_in_the_oracle(oracle, library):
    if library == "single":
        envs = gym.vector.SyncVectorEnv([lambda: RecordRegret(CrmacEnv(MODEL, **NUMBERED))] * 3)
    elif library == "gymnasium":
        envs = gym.make_vec("CRMAC-v0", 3, scenario=MODEL, **NUMBERED)
        envs = crmac_baselines.VectorRecordRegret(envs)
    else:
        vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
        envs = vec_env.DummyVecEnv([lambda: CrmacEnv(MODEL, **NUMBERED)] * 3)
        (envs := crmac_baselines.VecRecordRegret(envs)).seed(0)
    seen, rng = (
        envs.reset() if library == "sb3" else envs.reset(seed=0)[0],
        np.random.default_rng(0),
    )
    for values in oracle.q_values():
        here, actions = values[oracle.state_of(seen)], rng.integers(oracle.actions.count, size=3)
        seen, *_, info = envs.step(actions)
        found = [x["regret"] for x in info] if library == "sb3" else info["regret"]
        assert found == pytest.approx(here.max(axis=1) - here[range(3), actions], abs=1e-9)


def test_regret_is_not_recorded_on_an_input_that_the_model_cannot_draw():
    env, episode = RecordRegret(CrmacEnv(MODEL)), Episode.sample(MODEL, 0)
    env.reset(options={"episode": episode})
    with pytest.raises(ValueError, match=r"inputs\['tower'\] has the value 0.5"):
        env.reset(options={"episode": episode.replace(inputs={"tower": np.full(4, 0.5)})})


def test_a_history_shows_a_sensing_time_of_zero():
    env = SlotHistory(CrmacEnv(quietly(LINK, choices=DECLARATIONS["choices"])), slots=1)
    env.reset(seed=0)
    assert env.step([0, 1, 1])[0][-4:].tolist() == [1, 0, 0, 1]


def test_a_long_run_waits_for_its_variables_or_says_that_they_drift():
    def worn(most, probability):
        scenario = quietly(
            LINK,
            continuing=True,
            events={"worn": {"probability": probability}},
            variables={"wear": {"max": most, "next": "wear + worn"}},
            throughput_formula="sum(wear)",
        )
        return evaluate(make_policy("full-power", scenario), scenario, episodes=40)

    assert worn(30, "0.2").throughput == pytest.approx(30)
    assert "still drifting" in str(worn(10, "0.01"))
