"""RL Zoo: it takes the plain id, and imports the package that --gym-packages names."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

from stable_baselines3 import PPO

from crmac_baselines import evaluate

SETTINGS = {
    "policy": "MlpPolicy",
    "n_timesteps": 20_000,
    "n_envs": 16,
    "n_steps": 60,
    "batch_size": 240,
    "gamma": 1.0,
    "gae_lambda": 0.5,
    "learning_rate": 0.003,
}

with tempfile.TemporaryDirectory() as folder:
    Path(folder, "ppo.yml").write_text(json.dumps({"CRMAC-v0": SETTINGS}))  # JSON is YAML
    command = "--algo ppo --env CRMAC-v0 --gym-packages crmac_gym --conf-file ppo.yml --seed 0"
    command += " --verbose 0"
    subprocess.run(
        [sys.executable, "-m", "rl_zoo3.train", *command.split()], cwd=folder, check=True
    )
    model = PPO.load(Path(folder, "logs/ppo/CRMAC-v0_1/CRMAC-v0.zip"))
print(evaluate(model, "default"))
