"""Energy sharing, solved by plain NumPy backward induction with none of the package's tables.

This is what a researcher would write for this one model, and `solve` is timed against it. A user
may give away some energy if its battery also covers the rest of its action, and each other user
receives a share `eta` of it.
"""

import itertools

import numpy as np
from scipy.special import gammaincc


def joint(distributions):
    """Every vector of levels by [vector, user], and its probability."""
    values = np.array(list(itertools.product(*(x.values for x in distributions))))
    each = np.array(list(itertools.product(*(x.probabilities for x in distributions))))
    return values, each.prod(axis=1)


def sharing_optimum(scenario):
    """The optimal return, with no memory, the built-in detector and the "or" rule."""
    s, users, quantum = scenario, scenario.n_users, scenario.quantum_uj
    eta, shares_uj = s.constants["eta"], s.choices["share"].values
    full = round(s.battery_uj / quantum)
    grid = (full + 1,) * users

    def quanta(energy_uj):
        return np.floor(energy_uj / quantum + 0.5 + 1e-9).astype(int)

    # The actions, by [action, user].
    sizes = len(s.sensing_times_ms), *[len(s.powers_mw) + 1] * users, *[len(shares_uj)] * users
    actions = np.indices(sizes).reshape(len(sizes), -1).T
    tau, u = np.array(s.sensing_times_ms)[actions[:, :1]], actions[:, 1 : 1 + users]
    share, airtime = np.array(shares_uj)[actions[:, 1 + users :]], s.slot_ms - tau
    sensing = (u > 0) * np.ceil(s.sensing_power_mw * tau / quantum - 1e-9).astype(int)
    sending = np.floor(np.array([0, *s.powers_mw])[u] * airtime / quantum + 1e-9).astype(int)

    # What they do, by [batteries, action, user]. The gains have no bearing on that.
    batteries = np.indices(grid).reshape(users, -1).T
    battery = batteries[:, None]
    allowed = (share == 0) | (sensing + sending + quanta(share) <= battery)
    given = allowed * share
    collected = quanta(eta * (given.sum(axis=-1, keepdims=True) - given) - given)
    active = allowed & (u > 0) & (battery >= sensing)
    sent = active * np.minimum(sending, battery - sensing)
    power = sent * quantum / airtime

    # The two outcomes, free and busy, by [batteries, action, outcome].
    samples = np.maximum(1, np.floor(tau * 1e-3 * s.sample_rate_hz + 0.5))
    snr = 10 ** (np.array(s.per_user("sensing_snr_db")) / 10)
    free_off, free_on = (
        prior * (1 - active * gammaincc(samples, samples * s.threshold / level)).prod(axis=-1)
        for prior, level in ((1 - s.pu_activity, 1), (s.pu_activity, 1 + snr))
    )
    probability = np.stack([free_off + free_on, 1 - free_off - free_on], axis=-1)
    kept = battery - active * sensing + collected
    left = np.stack([kept - sent, kept], axis=-1).clip(0, full)
    following = np.ravel_multi_index(tuple(np.moveaxis(left, 2, 0)), grid)

    # The expected reward, by [g, h, batteries, action].
    (g, g_probabilities), (h, h_probabilities) = joint(s.per_user("g")), joint(s.per_user("h"))
    signal, leak = (np.tensordot(gains, power, (1, 2)) for gains in (h, g))
    rate = free_off * np.log2(1 + signal) + free_on * np.log2(1 + signal / (1 + s.pu_inr))
    counted = free_off + free_on if s.interference_counts == "always" else free_on / s.pu_activity
    reward = airtime[:, 0] / s.slot_ms * (rate - s.price * (counted * leak)[:, None])
    channel_probabilities = np.outer(g_probabilities, h_probabilities)

    harvests, harvest_probabilities = joint(s.per_user("harvest_uj"))
    charged = np.minimum(battery + quanta(harvests), full)
    recharged = np.ravel_multi_index(tuple(np.moveaxis(charged, 2, 0)), grid)

    values = np.zeros(len(batteries))  # before the gains are seen
    for _ in range(s.horizon):
        ahead = values[recharged] @ harvest_probabilities
        later = np.einsum("bao,bao->ba", probability, ahead[following])
        values = np.tensordot(channel_probabilities, (reward + later).max(axis=-1))
    first = quanta(np.array(s.per_user("initial_battery_uj")))
    return float(values[np.ravel_multi_index(tuple(first), grid)])
