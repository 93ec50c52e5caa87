"""Redraw docs/images: an episode, learning, a sweep, the examples, the gallery and the tutorial."""

import os
import re
import runpy
import subprocess
import sys
import tempfile
from pathlib import Path

import gymnasium as gym
from PIL import Image

from crmac_agents.bench.benchmark import Benchmark
from crmac_agents.outputs import write_png
from crmac_agents.report import plots
from crmac_baselines import solve
from crmac_baselines.api.scorer import Scorer
from crmac_gym import Scenario
from page_parts import examples

IMAGES = Path(__file__).resolve().parent / "images"

env = gym.make("CRMAC-v0", render_mode="rgb_array")
policy, (observation, _), frames = solve(env).policy, env.reset(seed=5), []
for _ in range(env.unwrapped.scenario.horizon):
    observation, *_ = env.step(policy.predict(observation)[0])
    frames.append(Image.fromarray(env.render()).quantize(32))
frames[0].save(
    IMAGES / "episode.gif", save_all=True, append_images=frames[1:], duration=1100, loop=0
)

benchmark = Benchmark(Scenario(), Scorer())
benchmark.add_references()
benchmark.add_shipped()
write_png(IMAGES / "learning-curves.png", plots.learning_curves(benchmark.results))
write_png(IMAGES / "multiplier.png", plots.multipliers(benchmark.results))

with tempfile.TemporaryDirectory() as folder:
    page = (IMAGES.parent / "figures.md").read_text(encoding="utf-8")
    command = re.search(r"(?m)^crmac (sweep .*)", page)[1].split()
    subprocess.run([sys.executable, "-m", "crmac_agents", *command], cwd=folder, check=True)
    Image.open(Path(folder, command[-1], "sweep.png")).reduce(2).save(IMAGES / "sweep.png")

os.chdir(IMAGES)  # where a page's own example saves its figure
for name in ("own-model.md", "queues.md", "figures.md"):
    exec("\n".join(examples(IMAGES.parent / name)), {})
for name in ("q_learning.py", "critic_error.py"):
    runpy.run_path(str(IMAGES.parents[1] / "examples" / name))
for name in ("make_gallery.py", "make_tutorial.py"):
    runpy.run_path(str(IMAGES.parent / name), run_name="__main__")
