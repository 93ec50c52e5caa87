"""Warns when an env is reseeded in mid-episode, as a planner does to its copies."""

import warnings


def warn_of_reseeding() -> None:
    """For an env's `step` to call, if the env was given a generator or seed since its reset."""
    warnings.warn(
        "This env was reseeded in mid-episode, which changes nothing in this episode: reset() drew "
        "all of its randomness. A copy replays the true future, so a planner that looks ahead in "
        "copies can beat the optimum. Plan on the transition matrix of crmac_baselines.as_mdp, or "
        'reset the copy with options={"episode": ...} to an Episode that has the same past and '
        "another future, and repeat the actions so far. To start anew, call reset().",
        stacklevel=3,
    )
