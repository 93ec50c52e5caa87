"""Decides how a user's own policy and env can be scored, after testing what they really do."""

import contextlib
from collections.abc import Iterator
from enum import Enum, auto
from typing import NamedTuple

from crmac_baselines.interop.adapter import Adapter
from crmac_baselines.interop.audit import audit
from crmac_baselines.interop.env_simulation import play_in_env
from crmac_baselines.interop.markov_check import PolicyTraits, heeds_overruled_flag, traits_of
from crmac_baselines.interop.objects.graph import reachable
from crmac_baselines.interop.objects.seeding import seeded
from crmac_baselines.interop.probability_check import why_draws_differ
from crmac_baselines.metrics import Metrics
from crmac_baselines.scoring.evaluation import Evaluation, compare, with_notes
from crmac_baselines.scoring.exact import (
    raise_if_not_exact,
    require_quantised,
    require_within_limits,
)
from crmac_baselines.scoring.policy_on_problem import PolicyOnProblem
from crmac_baselines.scoring.reference import ReferenceScore, no_reference, reference_for
from crmac_baselines.scoring.simulation import Simulation, play_episodes, with_note_on_memory
from crmac_baselines.solver.limits import Limits
from crmac_baselines.support.episodes import Episodes

_MASKED = (
    "the env masks the policy's actions (if the masks follow from the observation, a function "
    "that passes them to predict can be scored exactly)"
)
_OTHER_DYNAMICS = "The env was played as it is, and has no known optimum: {}."
_NO_WARM_UP = (
    "The env was played as it is, with no warm-up, so these are not the long-run means that the "
    "optimum is for."
)
_SCORED_AS_IT_SAMPLES = (
    "The policy has action_probabilities, so it was scored as it samples, and not as it acts with "
    "deterministic=True. For that, pass lambda x: policy.predict(x, deterministic=True)[0]."
)
_NOT_RESTORED = (
    "The policy has state or randomness that cannot be put back. It was scored from where some "
    "trial episodes left it, and is left changed."
)
_UNLIKE_ITS_COPY = (
    "Cannot play the policy: it acts otherwise with a copy of its env, and scoring plays only a "
    "copy. It may test a layer's class as isinstance(env, module.Wrapper), and a copy has classes "
    "of its own. Use `from module import Wrapper` at the top of its file, or test once in __init__."
)


class SimulationMethod(Enum):
    """Where episodes are played, from the fastest to the most general."""

    BATCH = auto()  # in a `Batch`, with no env of the user's
    ENV_COPIES = auto()  # in several copies of the env, side by side
    ONE_ENV = auto()  # in one copy of the env, episode after episode


class SimulationPlan(NamedTuple):
    method: SimulationMethod
    traits: PolicyTraits
    shared_randomness: bool  # one draw of the policy's may decide for a whole batch
    why_dynamics_may_differ: str | None  # why the env may not follow the model


class AdaptedPolicyOnEnv(PolicyOnProblem):
    """A user's policy and env. Neither is taken at its word, and both are left as they were."""

    def __init__(self, adapter: Adapter) -> None:
        super().__init__(adapter.policy, adapter.problem, adapter.notes)
        self._adapter = adapter
        if heeds_overruled_flag(adapter):
            self.caveats = [*self.caveats, _SCORED_AS_IT_SAMPLES]

    def why_not_markov(self) -> str | None:
        return traits_of(self._adapter).why_not_markov or self.policy.obstacle()

    @contextlib.contextmanager
    def checked_for_exact_score(self, limits: Limits, metrics: Metrics | None) -> Iterator[None]:
        """The checks that cost least come first."""
        adapter = self._adapter
        require_quantised(self.problem)
        raise_if_not_exact(adapter.wrapped.why_dynamics_may_differ() or _why_env_is_needed(adapter))
        require_within_limits(self.policy, self.problem, limits, metrics)
        traits = traits_of(adapter)
        raise_if_not_exact(traits.why_not_markov or self.policy.obstacle())
        raise_if_not_exact(audit(adapter, with_actions=True) or why_draws_differ(adapter))
        adapter.restore()
        yield
        raise_if_not_exact(traits.recheck())  # being asked about every state may have changed it

    def simulate(
        self, episodes: Episodes, seed: int, limits: Limits, metrics: Metrics | None
    ) -> Evaluation:
        adapter, plan = self._adapter, plan_simulation(self._adapter)
        reference = self._reference(plan, episodes, limits)
        simulation = Simulation(episodes, seed, metrics, reference.policy, plan.shared_randomness)
        adapter.restore()
        if plan.method is SimulationMethod.BATCH:
            with seeded(reachable(adapter.caller.model), seed):
                sample = play_episodes(self.policy, self.problem, simulation)
        else:
            sample = play_in_env(adapter, simulation, plan.method is SimulationMethod.ENV_COPIES)

        evaluation = compare(sample, reference, self.problem, metrics, exact=False)
        if plan.traits.recurrent:
            evaluation = with_note_on_memory(evaluation)
        if not plan.traits.restorable:
            evaluation = with_notes(evaluation, caveats=[_NOT_RESTORED])
        return evaluation

    def _reference(
        self, plan: SimulationPlan, episodes: Episodes, limits: Limits
    ) -> ReferenceScore:
        if plan.why_dynamics_may_differ:
            return no_reference(_OTHER_DYNAMICS.format(plan.why_dynamics_may_differ))
        needs_warm_up = self.problem.scenario.continuing and isinstance(episodes, int)
        if needs_warm_up and plan.method is not SimulationMethod.BATCH:
            return no_reference(_NO_WARM_UP)
        return reference_for(self.problem, episodes, limits)


def plan_simulation(adapter: Adapter) -> SimulationPlan:
    """The fastest method that gives what a plain loop over the user's env would."""
    why_dynamics_may_differ = adapter.wrapped.why_dynamics_may_differ()
    needs_env = why_dynamics_may_differ or _why_env_is_needed(adapter)
    if not needs_env and adapter.env_given:
        needs_env = why_dynamics_may_differ = audit(adapter, with_actions=False)

    traits = traits_of(adapter)
    if not traits.copyable:
        raise ValueError(_UNLIKE_ITS_COPY)
    shared_randomness = traits.draws_random_numbers and not adapter.caller.samples_by_row

    if why_dynamics_may_differ or adapter.masked or not traits.works_in_batches:
        method = SimulationMethod.ONE_ENV
    elif not needs_env:
        method = SimulationMethod.BATCH
        shared_randomness = shared_randomness and not traits.deterministic
    elif adapter.wrapped.forgets_past_episodes() and (
        traits.deterministic or not shared_randomness
    ):
        method = SimulationMethod.ENV_COPIES
    else:
        method = SimulationMethod.ONE_ENV
    return SimulationPlan(method, traits, shared_randomness, why_dynamics_may_differ)


def _why_env_is_needed(adapter: Adapter) -> str | None:
    """Why what the policy is shown does not follow from the model's state alone, if it does not."""
    return adapter.wrapped.why_observations_are_unknown() or (_MASKED if adapter.masked else None)
