"""Deciding how a policy is scored, against what, and why. Nothing else makes that choice."""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import NamedTuple

from crmac_baselines.adapters.connecting import Connection
from crmac_baselines.metrics import Metrics
from crmac_baselines.playing.audit import audit
from crmac_baselines.playing.probing import Conduct, conduct_of
from crmac_baselines.policy import NotExactError, Policy
from crmac_baselines.solver.limits import Limits, Size, beyond_relaxation
from crmac_baselines.solver.metric_sums import bytes_for
from crmac_baselines.solver.unconstrained import has_optimum, optimal_bracket, optimum
from crmac_baselines.support.episodes import Episodes
from crmac_gym.envs.problem import Problem

NO_OPTIMUM = "No exact optimum exists for this problem, so scores are set against an upper bound."
_MASKED = (
    "the env masks the policy's actions (if the masks follow from the observation, a function "
    "that passes them to predict can be scored exactly)"
)
_PAIRED = "The controller played the same episodes, and regret_stderr is the difference's error."
_AS_IT_IS = "The env was played as it is, and has no known optimum"
_GIVEN = "Given episodes need not follow the scenario's laws, so they have no known optimum."
_UNBROKEN = "The runs were unbroken: the policy's state was not reset every `horizon` slots."
_NOT_PUT_BACK = (
    "The policy has state or randomness that cannot be put back. It was scored from where some "
    "trial episodes left it, and is left changed."
)
_UNLIKE_ITS_COPY = (
    "Cannot play the policy: it acts otherwise with a copy of its env, and scoring plays only a "
    "copy. It may test a layer's class as isinstance(env, module.Wrapper), and a copy has classes "
    "of its own. Use `from module import Wrapper` at the top of its file, or test once in __init__."
)
_NO_RELAXATION = "The relaxation does not cover {}, so that is NaN unless the exact bound fits."
_NO_WARM_UP = (
    "The env was played as it is, with no warm-up, so these are not the long-run means that the "
    "optimum is for."
)


class Way(Enum):
    EXACT = auto()
    BATCHES = auto()  # of our own process
    COPIES = auto()  # of the env, side by side
    ENV = auto()  # one copy of it, episode after episode


class Yardstick(NamedTuple):
    notes: Sequence[str] = ()
    optimum: float | None = None
    controller: Policy | None = None  # if any, it plays the same episodes
    our_dynamics: bool = True  # if not, no bound holds either


class Plan(NamedTuple):
    way: Way
    yardstick: Yardstick
    shared_coins: bool = False  # one toss may decide for all the rows that are asked together
    confirm: Callable[[], None] = lambda: None  # raises if an exact pass has changed the policy


def make_plan(
    connection: Connection,
    episodes: Episodes | None,
    limits: Limits,
    metrics: Metrics | None = None,
) -> Plan:
    """With no `episodes` the plan is exact, or the error says why it cannot be."""
    problem, wrapping = connection.problem, connection.wrapping
    unlike = wrapping.other_dynamics()
    obstacle = unlike or wrapping.other_view() or (_MASKED if connection.masked else None)
    if episodes is None:
        conduct = _require_exact(connection, obstacle, limits, metrics)
        yardstick = _yardstick(problem, limits, simulated=False)
        return Plan(Way.EXACT, yardstick, confirm=lambda: _refuse(conduct.change_of_mind()))

    if obstacle is None and connection.env_given:
        obstacle = unlike = audit(connection, with_actions=False)
    conduct = conduct_of(connection)
    if not conduct.copies_well:
        raise ValueError(_UNLIKE_ITS_COPY)
    coins = conduct.draws and not connection.asker.samples_by_row
    if unlike or connection.masked or not conduct.in_batches:
        way = Way.ENV
    elif obstacle is None:
        way, coins = Way.BATCHES, coins and not conduct.fixed
    else:
        way = Way.COPIES if wrapping.forgets() and (conduct.fixed or not coins) else Way.ENV

    if unlike:
        yardstick = no_yardstick(f"{_AS_IT_IS}: {unlike}.")
    elif not isinstance(episodes, int):
        yardstick = no_yardstick(_GIVEN)
    elif problem.scenario.continuing and way is not Way.BATCHES:
        yardstick = no_yardstick(_NO_WARM_UP)
    else:
        yardstick = _yardstick(problem, limits, simulated=True)
    unbroken = problem.scenario.continuing and conduct.recurrent and yardstick.our_dynamics
    notes = [*yardstick.notes, *[_UNBROKEN] * unbroken, *[_NOT_PUT_BACK] * (not conduct.repeats)]
    return Plan(way, yardstick._replace(notes=notes), coins)


def no_yardstick(why: str) -> Yardstick:
    return Yardstick([why], our_dynamics=False)


def _require_exact(
    connection: Connection, obstacle: str | None, limits: Limits, metrics: Metrics | None
) -> Conduct:
    """The checks that cost least come first."""
    policy, problem = connection.policy, connection.problem
    _refuse(None if problem.quantised else "the env is not quantised")
    _refuse(obstacle)
    estimate = Size(problem.scenario).evaluating(policy.ignores_channel, policy.randomised)
    if metrics:
        estimate = estimate._replace(
            memory_bytes=estimate.memory_bytes + bytes_for(metrics, problem.scenario)
        )
    limits.require("An exact evaluation", estimate)
    _refuse((conduct := conduct_of(connection)).fault or policy.obstacle())
    _refuse(audit(connection, with_actions=True))
    return conduct


def _yardstick(problem: Problem, limits: Limits, simulated: bool) -> Yardstick:
    if not has_optimum(problem, limits):
        own = ", ".join(problem.scenario.own_rules(beyond_relaxation(problem.quantised)))
        return Yardstick([NO_OPTIMUM, *[_NO_RELAXATION.format(own)] * bool(own)])
    if isinstance(bracket := optimal_bracket(problem.scenario, limits), str):
        return Yardstick([bracket])
    if not problem.scenario.pu_hidden:
        return Yardstick([], bracket[0])
    controller = optimum(problem.scenario, limits).policy if simulated else None
    return Yardstick([bracket_note(*bracket), *[_PAIRED] * simulated], bracket[0], controller)


def bracket_note(controller: float, ceiling: float) -> str:
    return (
        f"The PU is hidden: the optimum lies between {controller:.4f} and {ceiling:.4f}, and "
        "regret is against the first, the belief controller's return."
    )


def _refuse(reason: str | None) -> None:
    if reason:
        raise NotExactError(f"No exact score exists, as {reason}. Pass episodes=... to simulate.")
