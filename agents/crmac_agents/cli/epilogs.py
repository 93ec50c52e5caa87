"""What ends each command's help: the names that it takes, and examples."""

from crmac_agents import descriptions

_POLICIES = f"The reference policies are {', '.join(descriptions.REFERENCE_POLICIES)}."
_LEARNERS = f"The learners are {', '.join(descriptions.LEARNERS)}."

CHOICES = {
    **dict.fromkeys(("bench", "evaluate", "sweep"), (_POLICIES, _LEARNERS)),
    **dict.fromkeys(("train", "suite"), (_LEARNERS,)),
}
EXAMPLES = {
    "bench": (
        "crmac bench",
        "crmac bench model.zip --scenario small --out report",
    ),
    "solve": (
        "crmac solve --scenario small --out small.npz",
        "crmac solve --constrained --set interference_limit=0.005",
    ),
    "train": (
        "crmac train ppo --steps 1e6 --out my-run",
        "crmac train --resume my-run --steps 2e6",
    ),
    "evaluate": (
        "crmac evaluate myopic --scenario small --metrics",
        "crmac evaluate my-run --diagnose",
    ),
    "sweep": (
        "crmac sweep --vary battery_uj=1,2,3 --policy dp,myopic --out battery",
        "crmac sweep --vary sensing_snr_db=-14,-10,-6 --metric collision --out snr",
        "crmac sweep --vary battery_uj=1,2,3 --policy Optimum=dp,Proposed=mine:make --out mine",
    ),
    "suite": (
        "crmac suite",
        "crmac suite dqn --tasks default,solar --out table",
    ),
    "paper": ("crmac paper --out figures",),
    "scenarios": (
        "crmac scenarios --scenario queue",
        "crmac scenarios --scenario small --json > mine.json",
    ),
}


def epilog(command: str) -> str:
    """Typer joins single lines, so each example is a paragraph."""
    return "\n\n".join([*CHOICES.get(command, ()), "For example:", *EXAMPLES[command]])
