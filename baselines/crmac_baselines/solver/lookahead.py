"""Acting by looking one step ahead on post-decision values."""

import numpy as np

from crmac_baselines.policy import Policy
from crmac_baselines.solver.tables import Moves, Options, Tables, continuation
from crmac_baselines.support.threads import in_threads
from crmac_gym.kernels import kernel
from crmac_gym.problem import Problem
from crmac_gym.rules import reward
from crmac_gym.spaces.states import States
from crmac_gym.support.arrays import Floats, Ints


class LookaheadPolicy(Policy):
    """Takes the best expected reward plus `values[slot, batteries left]`.

    A state off the grid, as in the unquantised env, is looked up at the nearest grid point.
    """

    def __init__(self, problem: Problem, tables: Tables, price: float, values: Floats) -> None:
        super().__init__(problem)
        self.tables, self.price, self.values = tables, price, values

    def act(self, states: States) -> Ints:
        points = self.problem.observation_codec.grid_points(states.rows)
        slots = np.minimum(points[:, 0], len(self.values) - 1)
        return best_choices(
            self.tables, self.price, self.values, slots, points, self.tables.symmetric
        )


def best_choices(
    tables: Tables, price: float, values: Floats, rows: Ints, points: Ints, by_charge: bool
) -> Ints:
    """The best choices at grid `points`, each looking ahead on `values[row]`.

    `by_charge` takes the users in order of charge, which breaks ties just as the solver does when
    users are interchangeable.
    """
    scenario = tables.scenario
    levels = np.array([[len(law) for law in scenario.per_user(gain)] for gain in "gh"])
    choices = np.empty((len(points), 1 + scenario.n_users), dtype=np.int64)

    def job(thread: int, share: slice) -> None:
        _choose(
            tables.moves,
            tables.options,
            tables.actions,
            levels,
            scenario.capacity + 1,
            by_charge,
            float(price),
            values,
            rows[share],
            points[share],
            np.empty(scenario.n_users, dtype=np.int64),
            np.empty(len(tables.actions)),
            choices[share],
        )

    in_threads(job, len(points), least_each=2048)
    return choices


@kernel
def _choose(
    moves: Moves,
    options: Options,
    actions: Ints,
    gain_levels: Ints,
    battery_levels: int,
    by_charge: bool,
    price: float,
    values: Floats,
    rows: Ints,
    points: Ints,
    order: Ints,
    later: Floats,
    choices: Ints,
) -> None:
    users, cached = len(order), (-1, -1)
    for state in range(len(points)):
        point, charges = points[state], points[state, 1 + 2 * users :]
        for user in range(users):
            place = user
            while by_charge and place and charges[order[place - 1]] > charges[user]:
                order[place] = order[place - 1]
                place -= 1
            order[place] = user
        g = h = battery = 0
        for user in order:
            g = g * gain_levels[0, user] + point[1 + user]
            h = h * gain_levels[1, user] + point[1 + users + user]
            battery = battery * battery_levels + charges[user]

        first = options.starts[battery]
        offered = options.move[first : options.starts[battery + 1]]
        if cached != (rows[state], battery):  # exact evaluation asks about one battery many times
            cached = rows[state], battery
            for option in range(len(offered)):
                later[option] = continuation(moves, offered[option], battery, values[rows[state]])
        best, winner = -np.inf, 0
        for option in range(len(offered)):
            move = offered[option]
            score = reward(price, moves.throughput[h, move], moves.cost[g, move]) + later[option]
            if score > best:
                best, winner = score, option

        action = actions[options.action[first + winner]]
        choices[state, 0] = action[0]
        for place in range(users):
            choices[state, 1 + order[place]] = action[1 + place]
