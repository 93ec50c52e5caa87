"""Scores the reference policies and any agents on one scenario, and collects the results."""

import dataclasses
import json
import math
from collections.abc import Mapping, Sequence
from pathlib import Path

from crmac_agents.bench.named_policies import NamedPolicy, named_trained_policy
from crmac_agents.pretrained import load_pretrained, shipped_results
from crmac_agents.results import (
    ENERGY,
    ConstrainedOptimum,
    Entry,
    Results,
    SeedResult,
    median_index,
)
from crmac_agents.stored_score import Score
from crmac_baselines import (
    Evaluation,
    TooLargeError,
    make_policy,
    noncausal_bound,
    solve_constrained,
)
from crmac_baselines.api.scorer import Scorer
from crmac_baselines.bounds.penalised.estimate import beyond_penalties
from crmac_baselines.policies.registry import POLICIES, POLICY_NAMES
from crmac_baselines.scoring.reference import NO_OPTIMUM, hidden_pu_note, notes_on_default_bound
from crmac_baselines.solver.optima.constrained import UnreachableLimitError
from crmac_baselines.solver.optima.unconstrained import has_optimum, optimum
from crmac_baselines.solver.refusals import NotExtendedError
from crmac_baselines.solver.tables.separability import general_fields
from crmac_baselines.support.progress import ProgressBar
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario import as_stored, without_labels

MOST_EXACT_STATES = 50_000_000  # beyond this a whole table of exact scores takes many minutes
_TIGHTER_BOUND = "Use --bound penalised for a tight upper bound, which takes a minute or more."
_FAR_APART = 0.25  # of the larger of the price and the shadow price


class Benchmark:
    """Collects `results`. `agents` pairs each entry that is not a reference with its policy."""

    def __init__(
        self, scenario: Scenario, scorer: Scorer, bound_seed: int = 0, rewards: str = "sampled"
    ) -> None:
        self._bound_seed = bound_seed
        self.problem = Problem(scenario, rewards=rewards)
        metrics = scorer.metrics or scenario.queue_size > 0  # the table then shows the mean queue
        self.scorer = dataclasses.replace(
            scorer, most_exact_states=MOST_EXACT_STATES, metrics=metrics
        )
        self.results = Results(scenario=as_stored(scenario.to_dict()))
        self.agents: list[tuple[Entry, NamedPolicy]] = []

    def add_bound(self, method: str = "auto") -> None:
        self.results.bound = noncausal_bound(
            self.problem, seed=self._bound_seed, method=method, limits=self.scorer.limits
        )

    def add_references(self, team: bool = False) -> None:
        """The bound stands for `noncausal`, and without memory `dp` stands for `memoryless-dp`."""
        results, limits, scenario = self.results, self.scorer.limits, self.problem.scenario
        same = {"noncausal"} if scenario.memory else {"noncausal", "memoryless-dp"}
        names = [name for name in (POLICY_NAMES if team else POLICIES) if name not in same]
        left_out: dict[str, list[str]] = {}
        uncovered = "Not extended to this scenario"
        if scenario.own_rules():
            uncovered += f" with its own {', '.join(scenario.own_rules())}"
        with ProgressBar("Scoring the reference policies", 1 + len(names)) as progress:
            for name in ("the upper bound", *names):
                try:
                    self._add_reference(name)
                except (TooLargeError, NotExtendedError) as refusal:
                    why = "Too large here" if isinstance(refusal, TooLargeError) else uncovered
                    left_out.setdefault(why, []).append(name)
                except UnreachableLimitError as refusal:
                    results.notes.append(f"{refusal} So {name} is left out.")
                progress.advance()
        if not has_optimum(self.problem, limits):
            results.notes += [NO_OPTIMUM] if results.bound else []
            is_tight = results.bound and results.bound.method == "penalised"
            if not (is_tight or general_fields(scenario) or beyond_penalties(self.problem)):
                results.notes.append(_TIGHTER_BOUND)
        results.notes += [f"{why}, and left out: {', '.join(x)}." for why, x in left_out.items()]

    def _add_reference(self, name: str) -> None:
        if name in POLICY_NAMES:
            self._enter(self._reference(name))
        elif self.results.bound is None:
            self.add_bound()

    def add_shipped(self) -> None:
        """The packaged policies, with their stored scores, if this is their scenario."""
        shipped = shipped_results()
        if Scenario.from_dict(shipped.scenario) == self.problem.scenario:
            for entry in shipped.entries:
                one = named_trained_policy(entry.name, load_pretrained(entry.name), self.problem)
                # Playing them in every state takes minutes, so what the report needs is stored too.
                if not (self.scorer.metrics == ENERGY and entry.score.metrics):
                    entry.splits, entry.score.metrics, entry.score.metric_errors = None, {}, {}
                    entry = self._with_metrics(entry, one.policy, one.problem)
                self._enter(entry, one)

    def add_agents(self, named_policies: Sequence[NamedPolicy], kind: str) -> None:
        """Runs that differ only in their seed share one entry. A repeat counts once."""
        groups: dict[str, list[NamedPolicy]] = {}
        distinct = {
            (Path(one.name).resolve(), one.record and one.record.seed): one
            for one in named_policies
        }
        for named in distinct.values():
            record, key = named.record, named.name
            if record is not None:
                fields = without_labels(record.scenario)
                key = json.dumps([record.learner, fields, record.hyperparameters, record.steps])
            groups.setdefault(key, []).append(named)
        for group in groups.values():
            evaluations = [self.scorer(one.policy, one.problem) for one in group]
            scores = list(map(Score.of, evaluations))
            median = group[median_index([score.merit for score in scores])]
            if median.record is None:
                team = isinstance(median.policy, Mapping)
                entry = Entry(name=median.name, kind=kind, score=scores[0], team=team)
            else:
                pairs = zip(group, scores, strict=True)
                seeds = [SeedResult.of(one.record, score) for one, score in pairs if one.record]
                entry = Entry.of_runs(median.name, kind, median.record, seeds)
            records = (one.record for one in group if one.record)
            entry.notes = [f"With seed {x.seed}, {x.note}" for x in records if x.note]
            entry.notes += _notes_of(*evaluations)
            self._enter(entry, median)

    def _enter(self, entry: Entry, named: NamedPolicy | None = None) -> None:
        if entry.kind in ("reference", "shipped") and (yours := self._yours(entry.name)):
            # One row to a policy. The user's has a section in the report, but a shipped one has
            # that and its seeds, and every section is drawn beside the reference `dp`.
            if entry.kind == "reference" and entry.name != "dp":
                return
            self.results.entries.remove(yours)
            self.agents = [pair for pair in self.agents if pair[0] is not yours]
        self.results.entries.append(entry)
        self.results.entries.sort(key=lambda row: row.score.merit, reverse=True)
        if named is not None:
            self.agents.append((entry, named))

    def _yours(self, name: str) -> Entry | None:
        yours = (entry for entry in self.results.entries if entry.kind == "yours")
        return next((entry for entry in yours if entry.name == name), None)

    def _reference(self, name: str) -> Entry:
        """The two optima come with their exact figures; the other policies are scored."""
        problem, limits, results = self.problem, self.scorer.limits, self.results
        scenario, scorer = problem.scenario, self.scorer
        if name == "dp":
            solution = optimum(scenario, limits)
            results.optimal_return = earned = solution.episode_return
            if scenario.pu_hidden:
                results.notes.append(hidden_pu_note(earned, solution.upper_bound))
            exact = scorer.of_optimum(problem, solution.throughput, solution.interference, earned)
            entry = Entry(name=name, kind="reference", score=Score.of(exact))
            return self._with_metrics(entry, solution.policy, problem)
        if name == "constrained-dp":
            best = solve_constrained(problem, limits=limits)
            results.constrained = ConstrainedOptimum.model_validate(best, from_attributes=True)
            agree = math.isclose(best.throughput, optimum(scenario, limits).throughput)
            if not (agree or math.isclose(best.price, scenario.price, rel_tol=_FAR_APART)):
                results.notes.append(
                    f"The price, {scenario.price:g}, is far from the limit's shadow price, "
                    f"{best.price:.4g}, so the best return is not the best throughput within the "
                    "limit. Use --set price=shadow to make the two agree."
                )
            exact = scorer.of_optimum(problem, best.throughput, best.interference)
            entry = Entry(name=name, kind="reference", score=Score.of(exact))
            results.notes += [f"{name}: {best.note}"] if best.note else []
            return self._with_metrics(entry, best.policy, problem)
        evaluation = scorer(make_policy(name, problem, limits=limits), problem)
        score, notes = Score.of(evaluation), _notes_of(evaluation)
        return Entry(name=name, kind="reference", score=score, notes=notes)

    def _with_metrics(self, entry: Entry, policy: object, problem: object) -> Entry:
        """An entry whose score is known already, with the metrics that the scorer asks for."""
        if not self.scorer.metrics:
            return entry
        evaluation = self.scorer(policy, problem)
        measured = Score.of(evaluation).model_dump(include={"metrics", "metric_errors"})
        score = entry.score.model_copy(update=measured)
        return entry.model_copy(update={"score": score, "notes": list(evaluation.notes.caveats)})


def _notes_of(*evaluations: Evaluation) -> list[str]:
    """Without those on `Evaluation.bound`, as a benchmark has a bound and notes of its own."""
    on_bound = notes_on_default_bound(evaluations[0].problem)
    notes = (note for one in evaluations for note in (*one.notes.caveats, *one.notes.method))
    notes = (note for note in notes if note not in on_bound)
    return list(dict.fromkeys(notes))
