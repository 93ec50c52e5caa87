"""Wrappers that add each action's regret to `info`: for one env, and for each library's many."""

RESET_FIRST = "Regret needs the observation that an action is for; call reset() after wrapping."
