"""The least that a batch keeps of its last slot. The rest is played again when it is read."""

from typing import NamedTuple

import numpy as np

from crmac_gym.kernels import kernel
from crmac_gym.problem import Problem
from crmac_gym.rules import Menu, Rules, overflow, play_slot
from crmac_gym.sampling import split_draws
from crmac_gym.slot import Slot, sensing_times
from crmac_gym.support.arrays import Array, Bools, Floats, Ints


class Played(NamedTuple):
    menu: Menu
    kept: Array  # by env, the choices and then the batteries at the slot's start
    draws: Floats  # [env, row, column]
    row: int
    blank: bool = False  # a step has since passed in which no slot was played

    def slot(self, problem: Problem) -> Slot:
        menu, users, draws = self.menu, problem.scenario.n_users, self.draws[:, self.row].copy()
        choices, before = (
            self.kept[:, :-users].astype(np.int64),
            self.kept[:, -users:].astype(float),
        )
        part, busy = np.empty(before.shape, np.bool_), np.empty(len(before), np.bool_)
        after, sent, lost = np.array([before] * 3)
        _replay(problem.rules, menu, choices, draws, after, part, sent, lost, busy)
        tau, drawn = choices[:, 0], split_draws(draws)
        slot = Slot.of(
            problem.scenario,
            tau_ms=sensing_times(problem.scenario, menu.airtime_ms)[tau],
            sensing=menu.sensing[tau],
            part=part,
            battery=before,
            sent=sent,
            lost=lost,
            g=drawn.g,
            h=drawn.h,
            pu=drawn.pu_active,
            busy=busy,
        )
        return Slot(*map(np.zeros_like, slot)) if self.blank else slot


@kernel
def _replay(
    rules: Rules,
    menu: Menu,
    choices: Ints,
    draws: Floats,
    battery: Floats,
    part: Bools,
    sent: Floats,
    lost: Floats,
    busy: Bools,
) -> None:
    """`battery` and `lost` both start as the batteries before the slot."""
    users = battery.shape[1]
    for env in range(len(busy)):
        action, row = choices[env], draws[env]
        played = play_slot(rules, menu, users, action, row, row, battery[env], part[env], sent[env])
        busy[env] = played[4]
        for user in range(users):
            left = lost[env, user] - menu.sensing[action[0]] * part[env, user] - sent[env, user]
            lost[env, user] = overflow(rules, left, row[2 * users + user])
