"""Exact dynamic programming on a `Problem`.

`tables` lists what each action does in a slot, and `transitions` what happens between two slots.
`general_case` tells which scenarios need `general_tables` too.
`bellman` backs values up by one slot, and `induction` repeats that. `unconstrained` and
`constrained` give the two optima, whose policies break `ties` by one rule. `forward` carries any
policy's state distribution forward, and `limits` refuses work that is too large before it starts.
"""
