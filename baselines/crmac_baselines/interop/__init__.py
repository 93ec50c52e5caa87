"""Turns other people's models, envs and wrappers into a `Policy` and a `Problem`.

Only this folder copies, restores and inspects users' objects. A packaged policy on a scenario
needs none of it.

`adapter` makes the policy and the problem. `markov_check` and `audit` test them against the user's
own objects, and `scoring_method` then decides how they can be scored. The kinds of wrapper and
policy that are understood are fixed: anything else gets a note or an error that names the fix.
"""
