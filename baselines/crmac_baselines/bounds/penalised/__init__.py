"""A tight upper bound for many users: foresight, less a penalty for using it.

The controller is shown an episode's gains and harvests, and for each slot a uniform number U. The
channel is found free if U is below the probability of that. Rewards are the expected ones. A causal
policy earns the same on average as in the env, and the episode is now a deterministic problem.

1. `penalties` charges for that knowledge, in terms whose mean is 0 under every causal policy
   (Brown, Smith and Sun, 2010). So the mean of the episodes' best penalised returns is still at
   least the optimum, however well the penalties were fitted.
2. `dual` bounds an episode's best penalised return by Lagrangian relaxation. That leaves one small
   dynamic program for each user, and holds however well the `multipliers` were chosen.
3. `estimate` takes the mean, with a causal policy's penalised return as a control variate.

`modes` lists what a user can do in a slot, for all three.
"""
