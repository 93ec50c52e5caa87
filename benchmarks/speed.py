"""Measure each speed target beside its peer, and print Markdown tables.

    python benchmarks/speed.py [envs solver evaluation training start_up growth kernel]

It needs the `train` and `dev` extras and a quiet machine.
"""

import math
import os
import re
import sys
import tempfile
import time
import warnings
from functools import partial

import gymnasium as gym
import numpy as np
import torch
from quantecon.markov import backward_induction
from stable_baselines3 import PPO

from crmac_agents.learners import hyperparameters, learner_class
from crmac_baselines import evaluate, make_policy, solve
from crmac_baselines.solver.limits import Size
from crmac_baselines.solver.priced import optimal_bracket, optimum
from crmac_gym import Scenario
from measuring import allocated_mb, header, median_seconds, python, resident_gb, row
from peers import explicit_mdp, numpy_induction

TARGET_HEADER = ("work", "ours", "peer", "ratio", "target", "met")


def target(work, ours, peer, ratio, least=None, most=None):
    met = ratio >= least if most is None else ratio <= most
    goal = f"≥ {least}" if most is None else f"≤ {most}"
    row(work, ours, peer, f"{ratio:.3g}", goal, "yes" if met else "**no**")


def stepper(env, steps):
    """A job that plays random actions, resets included."""
    env.action_space.seed(0)
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(min(steps, 200))]
    actions *= steps // len(actions)

    def one_env():
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    def many_envs():
        for action in actions:
            env.step(action)

    return one_env if isinstance(env, gym.Env) else many_envs


def envs():
    ids = "CRMAC-v0", "CartPole-v1"
    ours, peer = median_seconds(*(stepper(gym.make(one), 50_000) for one in ids))
    rates = f"{50_000 / ours:,.0f} steps/s", f"CartPole {50_000 / peer:,.0f}"
    target("`gym.make`", *rates, peer / ours, least=1)
    ours, peer = median_seconds(*(stepper(gym.make_vec(one, 4096), 1000) for one in ids))
    rates = f"{4.096 / ours:.1f}M steps/s", f"CartPole {4.096 / peer:.1f}M"
    target("`gym.make_vec`, 4,096 envs", *rates, peer / ours, least=0.7)


def solver():
    small, default, large = map(Scenario.preset, ("small", "default", "large"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # QuantEcon remarks on a discount of 1
        mdp, start = explicit_mdp(small)
    theirs = backward_induction(mdp, small.horizon)[0][0] @ start
    assert math.isclose(theirs, solve(small).episode_return, rel_tol=1e-9)
    assert math.isclose(numpy_induction(default), solve(default).episode_return, rel_tol=1e-9)

    ours, peer = median_seconds(
        partial(solve, "small"), partial(backward_induction, mdp, 20), repeats=21
    )
    target(
        '`solve("small")`',
        f"{1e3 * ours:.2f} ms",
        f"QuantEcon {1e3 * peer:.0f} ms",
        peer / ours,
        least=50,
    )
    ours, peer = median_seconds(partial(solve, "default"), partial(numpy_induction, default))
    target(
        '`solve("default")`',
        f"{1e3 * ours:.1f} ms",
        f"NumPy {1e3 * peer:.0f} ms",
        peer / ours,
        least=30,
    )
    (seconds,) = median_seconds(partial(solve, "large"), repeats=3)
    each, each_default = 1e9 * seconds / Size(large).states, 1e9 * ours / Size(default).states
    times = f"{seconds:.2f} s, {each:.1f} ns a state", f"`default` {each_default:.1f} ns"
    target('`solve("large")`', *times, each / each_default, most=2)
    peak = resident_gb("import crmac_baselines; crmac_baselines.solve('large')")
    target("its peak memory", f"{peak:.2f} GB", "2 GB", peak / 2, most=1)


def evaluation():
    env = gym.make("CRMAC-v0")
    model, states = PPO("MlpPolicy", env, seed=0, device="cpu"), Size(Scenario()).states
    layers = torch.nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net)

    def forward(batch):
        observations = torch.rand(batch, 7)
        with torch.inference_mode():
            for first in range(0, states, batch):
                layers(observations[: states - first])

    def from_nothing():
        optimal_bracket.cache_clear(), optimum.cache_clear()
        evaluate(model, env)

    peers = [partial(forward, batch) for batch in (2048, 4096, 8192, 32768)]
    ours, *peer = median_seconds(from_nothing, *peers, repeats=5)
    times = f"{ours:.2f} s", f"bare forward passes {min(peer):.2f} s"
    target("exact `evaluate`, 64×64 network", *times, ours / min(peer), most=1.2)
    peak = resident_gb(
        "import gymnasium, crmac_baselines, stable_baselines3\n"
        "env = gymnasium.make('CRMAC-v0')\n"
        "crmac_baselines.evaluate(stable_baselines3.PPO('MlpPolicy', env), env)"
    )
    target("its peak memory", f"{peak:.2f} GB", "1 GB", peak, most=1)


def training():
    learner = learner_class("ppo")(Scenario(), hyperparameters("ppo", {"steps": 300_000}), 0)
    env, inside = learner.model.get_env(), []
    step = env.step

    def timed_step(actions):
        started = time.perf_counter()
        result = step(actions)
        inside.append(time.perf_counter() - started)
        return result

    env.reset()
    step(np.zeros((env.num_envs, 3), dtype=int))  # loads the kernel
    env.step, started = timed_step, time.perf_counter()
    learner.learn(lambda: None)
    whole = time.perf_counter() - started
    times = f"{sum(inside):.2f} s", f"all of training {whole:.1f} s"
    target("the env's part of PPO training", *times, sum(inside) / whole, most=0.1)


def start_up():
    first_step = (
        "import gymnasium, crmac_gym; e = gymnasium.make('CRMAC-v0'); e.reset(); e.step([0, 1, 1])"
    )
    commands = [("-c", "import gymnasium"), ("-c", first_step)]
    commands += [("-m", "crmac_agents", word) for word in ("--help", "solve")]
    bare, env, helping, solving = median_seconds(*(partial(python, *one) for one in commands))
    target(
        "import, make and first step", f"+{env - bare:.2f} s", "0.5 s", (env - bare) / 0.5, most=1
    )
    target("`crmac --help`", f"{helping:.2f} s", "1 s", helping, most=1)
    target("`crmac solve`", f"{solving:.2f} s", "3 s", solving / 3, most=1)


def growth():
    myopic, small = make_policy("myopic", "small"), Scenario.preset("small")

    def simulation(episodes):
        return partial(evaluate, myopic, small, episodes=episodes)

    def vector_episode(count, **keywords):
        def job():
            env = gym.make_vec("CRMAC-v0", count, **keywords)
            env.reset(seed=0)
            actions = np.ones(env.action_space.shape, dtype=np.int64)
            for _ in range(5 * env.scenario.horizon):
                env.step(actions)

        return job

    def exact(horizon):
        scenario = small.replace(horizon=horizon)
        return partial(evaluate, make_policy("myopic", scenario), scenario)

    cases = [
        ("`solve`, horizon", lambda n: partial(solve, {"horizon": n}), 20, 200),
        ("exact `evaluate` on `small`, horizon", exact, 20, 200),
        ("1,024 envs, horizon", lambda n: vector_episode(1024, horizon=n), 20, 200),
        ("vector env, envs", vector_episode, 4096, 40_960),
        ("simulation, episodes", simulation, 10_000, 100_000),
        ("1,024 envs, users", lambda n: vector_episode(1024, n_users=n), 2, 16),
        ("1,024 envs, users", lambda n: vector_episode(1024, n_users=n), 16, 64),
        ("one env, users", lambda n: stepper(gym.make("CRMAC-v0", n_users=n), 5000), 2, 16),
        ("one env, users", lambda n: stepper(gym.make("CRMAC-v0", n_users=n), 5000), 16, 64),
    ]
    header("what grows", "from", "to", "size", "time", "peak allocation")
    for name, make, before, after in cases:
        jobs = make(before), make(after)
        (quick, slow), (less, more) = median_seconds(*jobs, repeats=5), map(allocated_mb, jobs)
        memory = f"{more / less:.1f}× ({more:.3g} MB)"
        row(
            name, f"{before:,}", f"{after:,}", f"{after // before}×", f"{slow / quick:.1f}×", memory
        )


def kernel():
    """Whether the Bellman kernel is vectorised, uses both cores, and gives the same bits."""
    with tempfile.TemporaryDirectory() as empty:  # cached kernels cannot be inspected
        assembly = python(
            "-c",
            "from crmac_baselines.solver import bellman, solve; solve('small')\n"
            "print(*bellman._back_up.inspect_asm().values())",
            NUMBA_CACHE_DIR=empty,
        )
    packed = re.findall(r"v(?:add|max|cmp\w*)pd\s.*%([xyz]mm)", assembly)
    print(
        f"\nPacked float64 adds and compares: {len(packed)}, on {', '.join(sorted(set(packed)))}."
    )
    timing = (
        "import statistics, timeit, crmac_baselines as b\n"
        "value = b.solve('large').episode_return\n"
        "times = timeit.repeat(lambda: b.solve('large'), number=1, repeat=7)\n"
        "print(repr(value), f'in {statistics.median(times):.2f} s')"
    )
    for threads in "12":
        print(
            f"`large` on {threads} thread(s):",
            python("-c", timing, NUMBA_NUM_THREADS=threads).strip(),
        )


if __name__ == "__main__":
    os.environ["CRMAC_NO_PROGRESS"] = "1"
    parts = [envs, solver, evaluation, training, start_up, growth, kernel]
    header(*TARGET_HEADER)
    for part in parts:
        if part.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            part()
