"""Rewrite docs/gallery.md from the files in examples/models, and redraw its plots."""

import re
import tempfile
from functools import cache
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure

from crmac_baselines import evaluate, make_policy, solve, solve_constrained
from crmac_gym import Scenario
from page_parts import save_small

DOCS = Path(__file__).resolve().parent
MODELS, PAGE = DOCS.parent / "examples" / "models", DOCS / "gallery.md"
GENERATED = re.compile(r"(?s)(?<=<!-- From docs/make_gallery.py -->\n).*?(?=<!-- End -->\n)")


class Sweep(NamedTuple):
    """A plot's axis. `text` is a piece of the file, with the number to vary in angle brackets."""

    label: str
    text: str
    values: tuple[float, ...]

    @property
    def of_the_limit(self):
        return self.text.startswith("interference_limit")


SWEEPS = {  # in the page's order
    "energy-sharing": Sweep("share of a gift that arrives", "eta = <0.5>", (0, 0.5, 1)),
    "hybrid-arq": Sweep("loss of a first copy", "loss = <0.6>", (0, 0.2, 0.4, 0.6, 0.8)),
    "backscatter": Sweep("success of a reflection", "<0.3> * tower,", (0, 0.15, 0.3, 0.45, 0.6)),
    "two-channels": Sweep("correlation", "rho = <0.6>", (0, 0.2, 0.4, 0.6, 0.8)),
    "packet-errors": Sweep("weight of the SINR", "exp(-<4> *", (1, 2, 4, 6, 8)),
    "battery-wear": Sweep("probability of damage", "<0.4> * (spent", (0, 0.2, 0.4, 0.7, 1)),
    "bursty-traffic": Sweep("size of a large packet", "[0.2, <0.5>]", (0.3, 0.4, 0.5, 0.6, 0.7)),
    "circuit-power": Sweep("circuit energy (µJ)", "circuit_uj = <0.2>", (0, 0.1, 0.2, 0.3, 0.4)),
    "packet-queues": Sweep("queue size (packets)", "queue_size = <2>", (1, 2, 3, 4)),
    "backlog-limit": Sweep("limit on the backlog", "interference_limit = <1.0>", (0.8, 1, 1.5, 2)),
    "age-with-collisions": Sweep("harvest (µJ)", "[0.0, <0.3>]", (0.1, 0.2, 0.3, 0.4, 0.5)),
    "harvest-from-pu": Sweep(
        "harvest per unit of gain (µJ)", "<0.6> * pu", (0.2, 0.4, 0.6, 0.8, 1)
    ),
    "harvest-then-send": Sweep("gain to the base station", "[<10.0>]", (2, 5, 10, 15, 20)),
    "collision-limit": Sweep(
        "limit on collisions", "interference_limit = <0.05>", (0, 0.01, 0.025, 0.05, 0.1, 0.2)
    ),
    "lost-packets": Sweep("rate needed (bit/s/Hz)", ">= <0.4>)", (0.2, 0.4, 0.6, 0.8, 1)),
    "weighted-rates": Sweep("weight of the first user", "sum([<2>, 1]", (1, 1.5, 2, 3, 4)),
    "leaky-battery": Sweep("share of charge kept", "<0.8> * left", (0.5, 0.6, 0.7, 0.8, 0.9, 1)),
    "unequal-batteries": Sweep("first battery (µJ)", "[<0.5>, 1.0]", (0.2, 0.3, 0.5, 0.7, 0.9)),
}


@cache
def solved(path):
    return solve(Scenario.from_file(path))


def rival(scenario):
    """What the optimum is compared with, and its return."""
    if not scenario.choices:
        return "`myopic`", evaluate(make_policy("myopic", scenario), scenario).episode_return
    held = {
        name: {"values": choice.values[:1], "shared": choice.shared}
        for name, choice in scenario.choices.items()
    }
    settings = " and ".join(f"`{name}` = {x['values'][0]:g}" for name, x in held.items())
    return f"the optimum with {settings}", solve(scenario.replace(choices=held)).episode_return


def number(value):
    return f"{value:.4f}".replace("-", "−")


def row_and_section(name):
    path, sweep = MODELS / f"{name}.toml", SWEEPS[name]
    lines, best = path.read_text(encoding="utf-8").splitlines(), solved(path)
    title, *about = (x[2:] for x in takewhile(lambda line: line.startswith("# "), lines))
    other, its_return = rival(best.scenario)
    anchor = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
    cells = f"[{title}](#{anchor})", number(best.episode_return), other, number(its_return)
    figures = f"The optimal return is {cells[1]}, against {cells[3]} for {other}."
    if sweep.of_the_limit:
        within = number(solve_constrained(best.scenario).throughput)
        figures += f" Within the limit, the best throughput is {within} per slot."
    paragraphs = [
        f"## {title}",
        f"This is [`{path.name}`](../examples/models/{path.name}). {figures}",
        f"![A plot of the optimum against the {sweep.label}](images/gallery/{name}.png)",
        "\n".join(["```toml", *(f"# {x}" for x in about), *lines[1 + len(about) :], "```"]),
    ]
    return f"| {' | '.join(cells)} |\n", "\n\n".join(paragraphs) + "\n\n"


def page():
    """The text that the page should have."""
    rows, sections = zip(*map(row_and_section, SWEEPS), strict=True)
    header = "\n| model | optimal return | compared with | its return |\n|---|--:|---|--:|\n"
    part = "".join([header, *rows, "\n", *sections])
    return GENERATED.sub(lambda _: part, PAGE.read_text(encoding="utf-8"))


def variants(name):
    """The file's own value of what its plot varies, and the file's text at each value."""
    text = (MODELS / f"{name}.toml").read_text(encoding="utf-8")
    before, own, after = re.split(r"<([\d.]+)>", SWEEPS[name].text)
    if text.count(piece := before + own + after) != 1:
        raise ValueError(f"{name}.toml must have {piece!r} exactly once; change its Sweep")
    return float(own), [text.replace(piece, f"{before}{x}{after}") for x in SWEEPS[name].values]


def points(text, sweep):
    """Each curve's height for the scenario that a text states."""
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "model.toml")).write_text(text, encoding="utf-8")
        scenario = Scenario.from_file(path)
    if sweep.of_the_limit:
        return {"constrained optimum": solve_constrained(scenario).throughput}
    returns = [("the optimum", solve(scenario).episode_return), rival(scenario)]
    return {re.sub("`|^the ", "", label): x / scenario.horizon for label, x in returns}


def draw(name):
    sweep, (own, texts) = SWEEPS[name], variants(name)
    heights = [points(text, sweep) for text in texts]
    figure = Figure(figsize=(4.6, 2.3), dpi=100, layout="constrained")
    axes = figure.subplots()
    for label, style in zip(heights[0], ("o-", "s--"), strict=False):
        axes.plot(sweep.values, [x[label] for x in heights], style, ms=4, label=label)
    axes.axvline(own, color="grey", ls=":")
    quantity = "throughput" if sweep.of_the_limit else "reward"
    axes.set(xlabel=sweep.label, ylabel=f"{quantity} per slot")
    axes.locator_params(nbins=5)
    axes.legend(fontsize="small")
    save_small(figure, DOCS / "images" / "gallery" / f"{name}.png")


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
    for model in SWEEPS:
        draw(model)
