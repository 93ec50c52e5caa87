"""Measure speed beside peers, and print the Markdown tables of docs/speed.md.

    python benchmarks/speed.py [envs solver long_run evaluation scenarios own_model overheads ...]

It needs the `train` and `dev` extras and a quiet machine. For the row with mdpax, set MDPAX_PYTHON
to an interpreter that has it.

What is compared:
- Envs play random actions through `gym.make` or `gym.make_vec` as they come, resets included, on
  one core.
- `solve` builds its tables, and gives the optimum's throughput and interference too. QuantEcon gets
  its sparse matrix ready made. The NumPy peer uses the same post-decision form and tables. The
  benchmark checks that every peer reaches the same values.
- With packet queues the same holds, and a further row gives NumPy its arrays ready made too.
- `sharing` has that NumPy peer too, which spans every state, action and outcome. A second one is
  written for this model alone, and uses that the gains have no bearing on the batteries.
- A continuing task is discounted for QuantEcon, which has no solver for the mean reward. Its time
  is the better of policy iteration and modified policy iteration. Ours includes the undiscounted
  solve that gives `upper_bound`, and both policies' long-run scores.
- mdpax runs relative value iteration to a span of 10⁻¹⁰ on the CPU, once, after compiling. It sums
  over every decision, harvest and next channel. It brings JAX and CUDA, so install it apart.
- `evaluate` scores a Stable-Baselines3 PPO, and includes the solve and the audit. Its peer is the
  actor's layers alone on all 5.5 million states, at the best of four batch sizes. For PPO and A2C
  it skips the distribution objects of `predict`, which would double the time. Other policies cost
  what their own calls cost. A frame stack is played in 100 copies side by side. Copies of a narrow
  `VecFrameStack` each pay that wrapper's own overhead, so pass a wide one.
- Peak memory is the resident size of a fresh process, imports included.
"""

import itertools
import math
import os
import re
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from quantecon.markov import backward_induction
from stable_baselines3 import PPO

from crmac_agents.learners import hyperparameters, learner_class
from crmac_baselines import VecRecordRegret, as_mdp, evaluate, make_policy, solve
from crmac_baselines.solver.optima.unconstrained import optimal_figures, optimum
from crmac_baselines.solver.size import Size
from crmac_gym import Scenario
from crmac_gym.envs.problem import Problem
from crmac_gym.scenario import as_scenario
from measuring import allocated_mb, header, median_seconds, python, resident_gb, row
from peers import (
    event_form,
    general_numpy_induction,
    numpy_induction,
    quantecon_mdp,
)
from sharing_peer import sharing_optimum


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1e3 * seconds:.3g} ms"


def compare(work, ours, name, peer, shown=duration):
    ratio = float(f"{peer / ours:.3g}")
    row(work, shown(ours), f"{name} {shown(peer)}", f"{ratio:,g}")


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
    compare("`gym.make`", ours, "CartPole", peer, lambda t: f"{50_000 / t:,.0f} steps/s")
    ours, peer = median_seconds(*(stepper(gym.make_vec(one, 4096), 1000) for one in ids))
    work = "`gym.make_vec`, 4,096 envs"
    compare(work, ours, "CartPole", peer, lambda t: f"{4.096 / t:.1f}M steps/s")


def solver():
    small, default = map(Scenario.preset, ("small", "default"))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # QuantEcon remarks on a discount of 1
        mdp, start = quantecon_mdp(small)
    theirs = backward_induction(mdp, small.horizon)[0][0] @ start
    assert math.isclose(theirs, solve(small).episode_return, rel_tol=1e-9)
    assert math.isclose(numpy_induction(default), solve(default).episode_return, rel_tol=1e-9)

    ours, peer = median_seconds(
        partial(solve, "small"), partial(backward_induction, mdp, 20), repeats=21
    )
    compare('`solve("small")`', ours, "QuantEcon", peer)
    ours, peer = median_seconds(partial(solve, "default"), partial(numpy_induction, default))
    compare('`solve("default")`', ours, "NumPy", peer)


def long_run():
    endless, discount = Scenario.preset("small").replace(continuing=True), 0.95
    problem, (mdp, _) = Problem(endless, observations="discrete"), quantecon_mdp(endless, discount)
    values = solve(problem, discount=discount).q_values(np.arange(mdp.num_states)).max(axis=1)
    methods = "policy_iteration", "modified_policy_iteration"
    peers = [partial(mdp.solve, method, epsilon=1e-10) for method in methods]
    for peer in peers:
        np.testing.assert_allclose(peer().v, values, rtol=1e-9)
    ours, *peer = median_seconds(partial(solve, endless, discount=discount), *peers, repeats=3)
    compare(f"`solve`, continuing `small`, discount {discount}", ours, "QuantEcon", min(peer))

    if interpreter := os.environ.get("MDPAX_PYTHON"):
        with tempfile.TemporaryDirectory() as folder:
            np.savez(arrays := Path(folder, "arrays.npz"), **event_form(endless))
            script = Path(__file__).with_name("mdpax_peer.py")
            printed = python(script, arrays, interpreter=interpreter, JAX_PLATFORMS="cpu")
        gain, peer = map(float, printed.split())
        assert math.isclose(gain, solve(endless).episode_return / endless.horizon, rel_tol=1e-8)
        (ours,) = median_seconds(partial(solve, endless))
        compare("`solve`, continuing `small`, mean reward", ours, "mdpax", peer)


def evaluation():
    env = gym.make("CRMAC-v0")
    model, states = PPO("MlpPolicy", env, seed=0, device="cpu"), Size(Scenario()).states
    layers = torch.nn.Sequential(model.policy.mlp_extractor.policy_net, model.policy.action_net)

    def forward(batch):
        observations = torch.rand(batch, 7)
        with torch.inference_mode():
            for first in range(0, states, batch):
                layers(observations[: states - first])

    def from_nothing(metrics=False):
        optimal_figures.cache_clear(), optimum.cache_clear()
        evaluate(model, env, metrics=metrics)

    peers = [partial(forward, batch) for batch in (2048, 4096, 8192, 32768)]
    ours, more, *peer = median_seconds(from_nothing, partial(from_nothing, True), *peers, repeats=5)
    compare("exact `evaluate`, 64×64 network", ours, "bare forward passes", min(peer))
    compare("the same with `metrics=True`", more, "without", ours)


def frame_stack():
    def make():
        return gym.wrappers.FrameStackObservation(gym.make("CRMAC-Small-v0"), 4)

    def loop():
        envs = gym.vector.SyncVectorEnv([make] * 100)
        for seed in range(0, 1000, 100):
            seen = envs.reset(seed=seed)[0]
            for _ in range(20):
                seen = envs.step(model.predict(seen, deterministic=True)[0])[0]

    model = PPO("MlpPolicy", make(), seed=0, device="cpu")
    ours, peer = median_seconds(lambda: evaluate(model, make(), episodes=1000), loop, repeats=5)
    compare("`evaluate`, 1,000 frame-stacked episodes", ours, "a loop on 100 envs", peer)


def scenarios():
    names = "default", "large", "fading", "solar", "hidden"
    times = median_seconds(*(partial(solve, name) for name in names), repeats=3)
    for name, seconds in zip(names, times, strict=True):
        states = Size(Scenario.preset(name)).states
        peak = resident_gb(f"import crmac_baselines; crmac_baselines.solve('{name}')")
        multiple = f"{seconds / times[0]:.3g}"
        row(f"`{name}`", f"{states / 1e6:.3g}M", duration(seconds), multiple, f"{peak:.2f} GB")


def own_model():
    """All three formulas and `fusion="and"`, with users who are alike and users who are not."""
    shared = {
        "fusion": "and",
        "cost_formula": "pu * (sum(p) > 0) / pu_activity",
        "battery_formula": "0.8 * left + 0.7 * harvest",
    }
    throughputs = (
        "(w * log2(1 + sum(p * h)) >= 0.4) * (1 - pu) - 0.2 * sum(spent)",
        "w * sum([2, 1] * log2(1 + p * h / (1 + sum(p * h) - p * h)))",
    )
    models = [Scenario(), *(Scenario(**shared, throughput_formula=x) for x in throughputs)]

    def envs(count, **keywords):
        return lambda model: stepper(
            gym.make_vec("CRMAC-v0", count, scenario=model, **keywords), 200
        )

    def one_env(**keywords):
        return lambda model: stepper(gym.make("CRMAC-v0", scenario=model, **keywords), 2000)

    for work, job in {
        "`solve`": lambda model: partial(solve, model),
        "200 steps of 4,096 envs": envs(4096),
        'the same with `rewards="expected"`': envs(4096, rewards="expected"),
        "2,000 steps of one env": one_env(),
        'one env with `rewards="expected"`': one_env(rewards="expected"),
    }.items():
        built_in, *own = median_seconds(*map(job, models), repeats=11)
        row(work, duration(built_in), *(f"{duration(x)} ({x / built_in:.2g}×)" for x in own))


PACKET_QUEUES = {
    "battery_uj": 0.6,
    "queue_size": 2,
    "arrivals": {"values": [0, 1], "probabilities": [0.6, 0.4]},
    "service_formula": "6 * w * log2(1 + p * h / (1 + sum(p * h) - p * h)) * (1 - pu)",
    "price": 2.0,
}


def queues():
    packets = Scenario.preset("small").replace(**PACKET_QUEUES)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # QuantEcon remarks on a discount of 1
        mdp, start = quantecon_mdp(packets)
    best, by_numpy = solve(packets).episode_return, general_numpy_induction(packets)
    assert math.isclose(backward_induction(mdp, 20)[0][0] @ start, best, rel_tol=1e-9)
    assert math.isclose(by_numpy(), best, rel_tol=1e-9)
    for name, peer, repeats in (
        ("NumPy", lambda: general_numpy_induction(packets)(), 21),
        ("NumPy on ready arrays", by_numpy, 21),
        ("QuantEcon", partial(backward_induction, mdp, 20), 3),
    ):
        ours, theirs = median_seconds(partial(solve, packets), peer, repeats=repeats)
        compare("`solve`, packet queues", ours, name, theirs)
    for rewards in ("sampled", "expected"):
        envs = (gym.make_vec(x, 4096, rewards=rewards) for x in ("CRMAC-Queue-v0", "CRMAC-v0"))
        ours, built_in = median_seconds(*(stepper(env, 200) for env in envs), repeats=11)
        compare(f"200 steps of 4,096 `queue` envs, {rewards} rewards", ours, "`default`", built_in)


def declared():
    sharing = Scenario.preset("sharing")
    for name, peer in (
        ("NumPy", lambda: general_numpy_induction(sharing)()),
        ("NumPy for this model alone", partial(sharing_optimum, sharing)),
    ):
        assert math.isclose(peer(), solve(sharing).episode_return, rel_tol=1e-9)
        ours, theirs = median_seconds(partial(solve, sharing), peer, repeats=21)
        compare('`solve("sharing")`', ours, name, theirs)
    ids = "CRMAC-Sharing-v0", "CRMAC-v0"
    for work, make, steps in (
        ("2,000 steps of one `sharing` env", gym.make, 2000),
        ("200 steps of 4,096 `sharing` envs", partial(gym.make_vec, num_envs=4096), 200),
    ):
        ours, built_in = median_seconds(*(stepper(make(x), steps) for x in ids), repeats=21)
        compare(work, ours, "`default`", built_in)


def general_scenarios():
    from_pu = {"slot_harvest_formula": "0.15 * pu * g * (1 - a)"}
    cases = {f"`{name}`": name for name in ("queue", "age", "rf-powered")}
    for title, given in (cases | {"`default` with harvest from the PU": from_pu}).items():
        (seconds,) = median_seconds(partial(solve, given), repeats=3)
        peak = resident_gb(f"import crmac_baselines; crmac_baselines.solve({given!r})")
        states = Size(as_scenario(given)).states
        row(title, f"{states / 1e6:.3g}M", duration(seconds), f"{peak:.2f} GB")


def new_formula():
    """What a sweep pays for each formula that it meets, which is no compiling."""
    weights = itertools.count(2)

    def first_step():
        formula = f"w * sum([{next(weights)}, 1] * log2(1 + p * h))"
        envs = gym.make_vec("CRMAC-v0", 16, throughput_formula=formula)
        envs.reset(seed=0)
        envs.step(envs.action_space.sample())

    row("a vector env with a new formula, to its first step", duration(*median_seconds(first_step)))


def overheads():
    training()
    recording_regret()
    row('`as_mdp("small")`', duration(*median_seconds(partial(as_mdp, "small"), repeats=3)))
    start_up()
    new_formula()
    peak = resident_gb(
        "import gymnasium, crmac_baselines, stable_baselines3\n"
        "env = gymnasium.make('CRMAC-v0')\n"
        "crmac_baselines.evaluate(stable_baselines3.PPO('MlpPolicy', env), env)"
    )
    row("peak memory of that network's exact `evaluate`", f"{peak:.2f} GB")


def timed(owner, method):
    """A list that gets the time of each later call of this method."""
    times, call = [], getattr(owner, method)

    def timed_call():
        started = time.perf_counter()
        result = call()
        times.append(time.perf_counter() - started)
        return result

    setattr(owner, method, timed_call)
    return times


def training():
    learner = learner_class("ppo")(Scenario(), hyperparameters("ppo", {"steps": 300_000}), 0)
    env = learner.model.get_env().unwrapped
    env.reset()
    env.step(np.zeros((env.num_envs, 3), dtype=int))  # loads the kernel
    inside, started = timed(env, "step_wait"), time.perf_counter()
    learner.learn(lambda: None)
    whole = time.perf_counter() - started
    row("the env's part of PPO training", f"{sum(inside) / whole:.1%} of {duration(whole)}")


def recording_regret():
    """The wrapper's own time, in the training of the packaged PPO on its 1,024 envs."""
    learner = learner_class("ppo")(Scenario(), hyperparameters("ppo", {"steps": 300_000}), 0)
    bare = learner.priced_env.venv
    learner.priced_env.venv = recorded = VecRecordRegret(bare)
    recorded.reset()
    recorded.step(np.zeros((bare.num_envs, 3), dtype=int))  # loads the kernels
    above, beneath = timed(recorded, "step_wait"), timed(bare, "step_wait")
    started = time.perf_counter()
    learner.learn(lambda: None)
    whole, own = time.perf_counter() - started, sum(above) - sum(beneath)
    row("what `VecRecordRegret` adds to PPO training", f"{own / (whole - own):.1%}")


def start_up():
    first_step = (
        "import gymnasium, crmac_gym; e = gymnasium.make('CRMAC-v0'); e.reset(); e.step([0, 1, 1])"
    )
    commands = [("-c", "import gymnasium"), ("-c", first_step)]
    commands += [("-m", "crmac_agents", word) for word in ("--help", "solve")]
    bare, env, helping, solving = median_seconds(*(partial(python, *one) for one in commands))
    row("import, make and first step, beyond importing Gymnasium", duration(env - bare))
    row("`crmac --help`", duration(helping))
    row("`crmac solve`", duration(solving))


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
            "from crmac_baselines import solve\n"
            "from crmac_baselines.solver.bellman import separable_step\n"
            "solve('small')\n"
            "print(*separable_step.back_up.inspect_asm().values())",
            NUMBA_CACHE_DIR=empty,
        )
    packed = re.findall(r"v(?:add|max|cmp\w*)pd\s.*%([xyz]mm)", assembly)
    registers = ", ".join(sorted(set(packed)))
    row("packed float64 adds and compares", f"{len(packed)}, on {registers} registers")
    timing = (
        "import statistics, timeit, crmac_baselines as b\n"
        "value = b.solve('large').episode_return\n"
        "times = timeit.repeat(lambda: b.solve('large'), number=1, repeat=3)\n"
        "print(repr(value), statistics.median(times))"
    )
    one, two = (python("-c", timing, NUMBA_NUM_THREADS=threads).split() for threads in "12")
    assert one[0] == two[0]
    row("`large` on one thread", duration(float(one[1])))
    row("`large` on two threads", duration(float(two[1])))


TABLES = {
    ("work", "ours", "peer", "times as fast"): [envs, solver, long_run, evaluation, frame_stack],
    ("`solve`", "states", "time", "times `default`'s", "peak memory"): [scenarios],
    ("on `default`", "built-in", "packets", "weighted rates"): [own_model],
    ("the general case", "ours", "peer", "times as fast"): [queues, declared],
    ("`solve`, general case", "states", "time", "peak memory"): [general_scenarios],
    ("overhead", "measured"): [overheads],
    ("the Bellman kernel", "measured"): [kernel],
    ("what grows", "from", "to", "size", "time", "peak allocation"): [growth],
}

if __name__ == "__main__":
    os.environ["CRMAC_NO_PROGRESS"] = "1"
    for columns, parts in TABLES.items():
        if asked := [part for part in parts if part.__name__ in sys.argv[1:] or not sys.argv[1:]]:
            header(*columns)
        for part in asked:
            part()
