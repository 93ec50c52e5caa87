"""The least that a batch keeps of its last slot. The rest is played again when it is needed."""

from typing import NamedTuple

import numpy as np

from crmac_gym.envs.problem import Problem
from crmac_gym.envs.record import Record
from crmac_gym.model.kernels import kernel
from crmac_gym.model.rules import ActionTable, Rules, play_slot
from crmac_gym.model.slot import Attempts, Slot
from crmac_gym.support.arrays import Array, Bools, Floats


class Played(NamedTuple):
    action_table: ActionTable
    kept: Array  # by env, the choices and then the batteries at the slot's start
    draws: Floats  # [env, row, column]
    row: int
    blank: bool = False  # a step has since passed in which no slot was played

    def slot(self, problem: Problem) -> Slot:
        slot = self.replay(problem)[0].slot(problem)
        return Slot(*map(np.zeros_like, slot)) if self.blank else slot

    def replay(self, problem: Problem) -> tuple[Record, Floats]:
        """The slot, and by [3, env] the rest that `Record.by_formulas` takes."""
        users, count = problem.scenario.n_users, len(self.kept)
        # Rows a power of two apart would fight over the same lines of the cache.
        by_user, by_env = np.empty((6, users, count + 8)), np.empty((5, count + 8))
        scratch = np.empty(1 + users, np.uint64), np.empty(users, np.bool_), np.empty((3, users))
        before, now = (np.ascontiguousarray(self.draws[:, x]) for x in (self.row - 1, self.row))
        played = problem.rules, self.action_table, self.kept, before, now
        _replay(*played, by_user, by_env, *scratch, (0,) * users)
        g, h, harvest_uj, battery, part, planned = by_user[..., :count]
        by_env = by_env[:, :count]
        attempts = Attempts(
            self.action_table, self.kept[:, 0].astype(np.int64), part, planned, g, h
        )
        return Record(attempts, battery, harvest_uj, by_env[0], by_env[1]), by_env[2:]


@kernel
def _replay(
    rules: Rules,
    action_table: ActionTable,
    kept: Array,
    before: Floats,
    now: Floats,
    by_user: Floats,
    by_env: Floats,
    action: Array,
    part: Bools,
    scratch: Floats,
    one_per_user: tuple[int, ...],
) -> None:
    users, battery, planned, tally = len(one_per_user), scratch[0], scratch[1], scratch[2]
    for env in range(len(kept)):
        action[0], draws = kept[env, 0], now[env]
        for user in range(users):
            action[1 + user] = kept[env, 1 + user]
            by_user[3, user, env] = battery[user] = kept[env, 1 + users + user]
        _, _, idle, active, busy = play_slot(
            rules, action_table, users, action, before[env], draws, battery, part, planned, tally
        )
        for user in range(users):
            for kind in range(3):
                by_user[kind, user, env] = draws[kind * users + user]
            by_user[4, user, env], by_user[5, user, env] = part[user], planned[user]
        by_env[0, env], by_env[1, env] = draws[3 * users], busy
        by_env[2, env], by_env[3, env], by_env[4, env] = before[env, 3 * users], idle, active
