"""Exact dynamic programming on a `Problem`. Each folder uses only those before it.

`tables` lists what each action does in a slot, and what happens between two slots. `bellman` backs
values up by one slot, and acts on them. `forward` follows any policy through the states. `optima`
finds the best policies, which break `ties` by one rule. `size` estimates what all that takes, so
that `limits` can refuse it before it starts. The manual's glossary explains the solver's words.
"""
