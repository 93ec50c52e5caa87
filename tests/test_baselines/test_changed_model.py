"""Every public function on a changed model: its figure against rollouts, or its refusal."""

import numpy as np
import pytest

import crmac_baselines
from cases import AS_FORMULAS, CHANGED, OWN_RULES, SHOWERS, SLOW, SMALL, TINY
from crmac_baselines import (
    Solution,
    as_mdp,
    diagnose,
    evaluate,
    make_policy,
    noncausal_bound,
    offline,
    plot_policy,
    policy_table,
    policy_values,
    solve,
    solve_constrained,
    trade_off,
    with_shadow_price,
)
from crmac_baselines.policies.additive import AdditivePolicy, value_shape
from crmac_baselines.policies.registry import POLICY_NAMES
from crmac_gym import Episode
from crmac_gym.envs.batch import Batch
from crmac_gym.envs.problem import Problem
from crmac_gym.sb3 import CrmacVecEnv
from crmac_gym.spaces.team import TeamCodec
from helpers import DATA
from oracle import by_python

EPISODES = 6000


def rollouts(policy, scenario=CHANGED):
    """Each episode's [return, throughput, interference], the last two per slot."""
    envs, team, totals = Batch(Problem(scenario), EPISODES), TeamCodec(scenario), 0
    envs.start(envs.draw(np.random.default_rng(5)))
    if not isinstance(policy, dict):
        policy.begin(envs.draws)
    while not envs.ended:
        seen = envs.observations()
        if isinstance(policy, dict):
            local = zip(policy.values(), team.split(seen).swapaxes(0, 1), strict=True)
            actions = team.join(np.transpose([own.predict(part)[0] for own, part in local]))
        else:
            actions = policy.act(envs.states)
        totals += envs.step(actions)
    sums = envs.info()["episode_throughput"], envs.info()["episode_cost"]
    return np.array([totals, *np.divide(sums, scenario.horizon)])


def assert_near(played, *figures):
    for sample, figure in zip(played, figures, strict=False):
        assert abs(sample.mean() - figure) < 4 * sample.std() / np.sqrt(EPISODES) + 1e-12


def check_solve():
    best = solve(CHANGED)
    assert_near(rollouts(best.policy), best.episode_return, best.throughput, best.interference)
    assert abs(best.episode_return - solve(TINY.replace(price=1)).episode_return) > 0.1


def check_solve_constrained():
    best = solve_constrained(CHANGED)
    assert (best.interference, best.price > 0) == (CHANGED.interference_limit, True)
    played = rollouts(best.policy.seeded(np.random.default_rng(0)))
    assert_near(played[1:], best.throughput, best.interference)


def check_with_shadow_price():
    priced = with_shadow_price(CHANGED)
    level = solve_constrained(CHANGED).throughput - priced.price * CHANGED.interference_limit
    assert_near(rollouts(solve(priced).policy, priced), CHANGED.horizon * level)


def check_make_policy():
    for name in sorted({*POLICY_NAMES} - {"noncausal"}):
        policy = make_policy(name, CHANGED, seed=0)
        score = evaluate(policy, CHANGED)
        assert_near(rollouts(policy), score.episode_return, score.throughput, score.interference)
        assert score.regret > -1e-12
        assert name != "decomposed" or score.regret < 0.01


def check_evaluate():
    policy, own = make_policy("random", CHANGED, seed=0), {"cost": CHANGED.cost_formula}
    exact, simulated = (evaluate(policy, CHANGED, episodes=n, metrics=own) for n in (None, 3000))
    assert_near(rollouts(policy), exact.episode_return)
    assert exact.metrics["cost"] == pytest.approx(exact.interference, abs=1e-12)
    # The throughput's constant term belongs to no user.
    assert np.isnan([*exact.metrics.pop("rate"), exact.metrics.pop("fairness")]).all()
    for name, figure in exact.metrics.items():
        assert np.all(abs(simulated.metrics[name] - figure) <= 4 * simulated.metric_errors[name])


def check_diagnose():
    policy = make_policy("full-power", CHANGED)
    found = diagnose(policy, CHANGED)
    assert_near(rollouts(solve(CHANGED).policy) - rollouts(policy), found.regret)
    assert sum(found.by_decision.values()) == pytest.approx(found.regret, abs=1e-12)


def check_noncausal_bound():
    bound = noncausal_bound(CHANGED, episodes=EPISODES, seed=5)
    assert_near(rollouts(make_policy("noncausal", CHANGED)), bound.episode_return)
    with pytest.raises(ValueError, match="fusion, throughput_formula, cost_formula, battery_f"):
        noncausal_bound(CHANGED, method="relaxed")


def check_policy_values():
    policy, mdp = make_policy("full-power", CHANGED), as_mdp(CHANGED)
    first = policy_values(policy, CHANGED).values(mdp.observations())
    assert_near(rollouts(policy), first @ mdp.initial)


def check_trade_off():
    curve = trade_off(CHANGED, max_solves=5)
    for point in (1, -2):
        priced = CHANGED.replace(price=curve.price[point])
        played = rollouts(solve(priced).policy, priced)
        assert_near(played[1:], curve.throughput[point], curve.interference[point])


def second_slots_batteries(policy):
    """User 1's battery in each episode after one slot."""
    envs = Batch(Problem(CHANGED), EPISODES)
    envs.start(envs.draw(np.random.default_rng(5)))
    envs.step(policy.act(envs.states))
    return envs.states.battery[:, 0] * CHANGED.quantum_uj


def check_policy_table():
    policy = make_policy("full-power", CHANGED)
    table = policy_table(policy, CHANGED, slot=1)
    assert_near([second_slots_batteries(policy)], table["probability"] @ table["battery_uj_1"])


def check_plot_policy():
    policy = make_policy("full-power", CHANGED)
    table = policy_table(policy, CHANGED, slot=1)
    ax = plot_policy(policy, CHANGED, x="battery_uj_1", y="slot", show="active_1")
    active = ax.collections[0].get_array().reshape(CHANGED.horizon, -1)[1]
    for battery, drawn in zip(np.unique(table["battery_uj_1"]), active, strict=True):
        weights = table["probability"] * (table["battery_uj_1"] == battery)
        if weights.any():
            assert drawn == pytest.approx(np.average(table["active_1"], weights=weights))


def check_as_mdp():
    mdp = as_mdp(CHANGED)
    values = np.zeros(len(mdp.initial))
    for _ in range(mdp.horizon):
        values = (mdp.rewards + (mdp.transitions @ values).reshape(mdp.rewards.shape)).mean(axis=1)
    assert_near(rollouts(make_policy("random", CHANGED, seed=0)), values @ mdp.initial)


FUNCTIONS = [name for name in crmac_baselines.__all__ if name.islower()]


@pytest.mark.parametrize("function", FUNCTIONS)
def test_every_public_function_follows_the_model(function):
    globals()[f"check_{function}"]()


@pytest.mark.parametrize("name", ["memoryless-dp", "myopic", "random", "noncausal"])
def test_policies_that_pass_over_memory_keep_the_formulas(name):
    scenario = CHANGED.replace(g=SLOW, h=SLOW, harvest_uj=SHOWERS, pu_correlation=0.5)
    policy = make_policy(name, scenario, seed=0)
    score = noncausal_bound(scenario, episodes=EPISODES, seed=5) if name == "noncausal" else None
    assert_near(rollouts(policy, scenario), (score or evaluate(policy, scenario)).episode_return)


@pytest.mark.parametrize("field", AS_FORMULAS)
def test_the_papers_solver_and_the_relaxation_refuse_a_formula_by_name(field):
    """Every function of `offline` takes a `KnownPath`."""
    scenario = TINY.replace(**{field: OWN_RULES[field]})
    with pytest.raises(ValueError, match=f"paper's solver .* this scenario's {field}"):
        offline.KnownPath(scenario, Episode.sample(scenario, 0))
    with pytest.raises(ValueError, match=f"relaxation .* this scenario's {field}"):
        noncausal_bound(Problem(scenario, quantised=False))


def test_the_papers_heuristic_follows_the_fusion_rule():
    loud = TINY.replace(detection=[1, 0], false_alarm=[1, 0])
    for fusion, busy in (("or", True), ("and", False)):
        path = offline.KnownPath(loud.replace(fusion=fusion), Episode.sample(loud, 0))
        assert offline.heuristic_schedule(path).busy.tolist() == [busy] * 3


def test_the_relaxation_bounds_users_with_unequal_false_alarms():
    scenario = TINY.replace(detection=0.9, false_alarm=[0.9, 0.01])
    for seed in range(4):
        episode = [Episode.sample(scenario, seed)]
        exact, relaxed = (
            noncausal_bound(scenario, episodes=episode, method=method).episode_return
            for method in ("exact", "relaxed")
        )
        assert 0 < exact <= relaxed


@pytest.mark.parametrize("fusion", ["or", "majority"])
def test_the_search_by_formulas_finds_at_least_what_the_compiled_one_does(fusion):
    stock = SMALL.replace(n_users=5, fusion=fusion, pu_correlation=0.5, pu_feedback=True)
    values = np.random.default_rng(0).random(value_shape(stock)).cumsum(axis=-1) / 20
    envs = Batch(Problem(stock), 40)
    envs.start(envs.draw(np.random.default_rng(0)))
    compiled, written = (
        AdditivePolicy(Problem(x), values) for x in (stock, stock.replace(**AS_FORMULAS))
    )
    for states, _ in make_policy("random", stock, seed=0).play(envs):
        gains = written.search(states)[1] - compiled.search(states)[1]
        assert np.quantile(gains, [0, 0.5]) == pytest.approx([0, 0], abs=1e-10)


def test_myopic_heeds_the_formulas_where_actions_are_too_many_to_list():
    crowd = SMALL.replace(n_users=12, throughput_formula="sum(a) - 2 * (tau < 0.5)", horizon=1)
    assert evaluate(make_policy("myopic", crowd), crowd, episodes=3).throughput == 12
    together = crowd.replace(throughput_formula="min(p) > 0", access="chosen", price=0)
    assert evaluate(make_policy("myopic", together), together, episodes=3).throughput == 1


def test_stable_baselines3s_env_pays_by_the_formulas():
    envs = CrmacVecEnv(20, CHANGED)
    envs.seed(0), envs.reset()
    infos, slots = envs.step(np.tile([1, 2, 3], (20, 1)))[-1], envs.last_slot
    for row, info in enumerate(infos):
        paid = by_python(CHANGED.cost_formula, CHANGED, **slots.row(row)._asdict())
        assert info["cost"] == pytest.approx(paid, abs=1e-12)


def test_a_stored_solution_opens_with_its_rules():
    stored = Solution.load(DATA / "solution-own-rules.npz", CHANGED)
    assert stored.episode_return == pytest.approx(solve(CHANGED).episode_return, abs=1e-12)
    assert evaluate(stored.policy, CHANGED).regret == pytest.approx(0, abs=1e-12)
    with pytest.raises(ValueError, match="differs in fusion"):
        Solution.load(DATA / "solution-own-rules.npz", CHANGED.replace(fusion="or"))
