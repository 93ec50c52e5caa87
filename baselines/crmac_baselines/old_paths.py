"""Where the modules and classes of earlier releases are now. See `crmac_gym.support.moved`."""

MOVED_MODULES = {
    "additive": "policies.additive",
    "bellman": "solver.bellman",
    "conic": "support.conic",
    "constrained": "solver.constrained",
    "decomposed": "policies.decomposed",
    "diagnosis": "evaluation.diagnosis",
    "forward": "solver.forward",
    "heuristics": "policies.heuristics",
    "limits": "solver.limits",
    "lookahead": "solver.lookahead",
    "noncausal": "policies.noncausal",
    "progress": "support.progress",
    "registry": "policies.registry",
    "relaxation": "bounds.relaxation",
    "simulation": "playing.simulation",
    "solver.outcomes": "solver.metric_sums",
    "solver.priced": "solver.unconstrained",
    "solver.sources": "solver.transitions",
    "solver.visits": "solver.state_batches",
    "storage": "support.storage",
    "tables": "solver.tables",
    "threads": "support.threads",
    "torch_state": "support.torch_state",
}

MOVED_NAMES = {
    "solver.sources": {"Sources": "solver.transitions:Transitions"},
}
