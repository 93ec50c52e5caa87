"""Says in a line what each policy and learner is, for the command's help and the report.

The names repeat those of the registries, because `--help` must not wait for NumPy and Numba to
load. A test holds the two together.
"""

REFERENCE_POLICIES = {
    "dp": "The exact optimum of the return, by dynamic programming.",
    "constrained-dp": "The exact optimum of the throughput within the interference limit.",
    "memoryless-dp": "The optimum for a model in which no slot depends on the last.",
    "noncausal": "The optimum for a controller that knows all future gains and harvests.",
    "paper-heuristic": "Every user that can afford it senses, and the rest is chosen optimally.",
    "decomposed": "Looks one slot ahead, on a separate value function for each battery.",
    "myopic": "Takes the best expected reward for this slot, and saves no energy for later.",
    "fixed-fraction": "Each user spends a fixed fraction of its battery, whatever the gains.",
    "full-power": "Every user senses for the shortest time, and sends at full power.",
    "random": "Picks every action with the same probability.",
    "best-response": "A team in which no user gains by changing its own policy alone.",
}
LEARNERS = {
    "ppo": "Proximal policy optimisation.",
    "dqn": "A deep Q-network.",
    "sac": "Soft actor-critic.",
    "ppo-lagrangian": "PPO that learns its own price on interference, to keep the limit.",
    "ippo": "PPO for a team, in which each user acts on what it alone sees.",
    "post-decision": "Knows the slot's rules, and learns a value function for each battery.",
}
PRESETS = (
    "default",
    "small",
    "paper",
    "large",
    "dense",
    "fading",
    "solar",
    "hidden",
    "queue",
    "age",
    "rf-powered",
    "sharing",
    "link",
)
TASKS = ("default", "constrained", "fading", "solar", "hidden", "dense", "team")
