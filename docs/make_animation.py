"""Record the DP playing one episode, as images/episode.gif beside this file."""

from pathlib import Path

import gymnasium as gym
from PIL import Image

from crmac_baselines import solve

env = gym.make("CRMAC-v0", render_mode="rgb_array")
policy, (observation, _), frames = solve(env).policy, env.reset(seed=5), []
for _ in range(env.unwrapped.scenario.horizon):
    observation, *_ = env.step(policy.predict(observation)[0])
    frames.append(Image.fromarray(env.render()).quantize(32))
path = Path(__file__).parent / "images" / "episode.gif"
frames[0].save(path, save_all=True, append_images=frames[1:], duration=1100, loop=0)
