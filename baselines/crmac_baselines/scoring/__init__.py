"""Scores a `Policy` on a `Problem`.

There are two methods. `exact` carries the policy's state distribution forward, and `simulation`
plays episodes. Both give a `Sample` of sums, which `evaluation` compares with the optimum that
`reference` finds, or `under_limit` for the constrained problem. `diagnosis` splits an exact regret
by where it arises.

Nothing here looks inside a user's objects. `interop` turns those into a `Policy` and a `Problem`.
"""
