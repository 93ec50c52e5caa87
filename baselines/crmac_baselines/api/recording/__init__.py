"""Wrappers that add each action's regret to `info`: for one env, and for each library's many."""
