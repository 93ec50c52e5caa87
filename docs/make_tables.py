"""Rewrite the parts of the manual that come from the code: the fields and the commands."""

import re
from pathlib import Path

from typer.main import get_command

from crmac_agents.cli import app
from crmac_agents.cli.epilogs import CHOICES, EXAMPLES
from crmac_gym.scenario import FIELD_DESCRIPTIONS

DOCS = Path(__file__).resolve().parent
GENERATED = re.compile(r"(?s)(<!-- From docs/make_tables.py -->\n).*?(<!-- End -->\n)")


def table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "".join("| " + " | ".join(x.replace("|", r"\|") for x in row) + " |\n" for row in lines)


def fields():
    rows = [
        [f"`{name}`", about.meaning, about.unit, f"`{about.default}`".replace("`null`", "none")]
        for name, about in FIELD_DESCRIPTIONS.items()
    ]
    return table(["field", "meaning", "unit", "default"], rows)


def option_row(option):
    is_argument = option.param_type_name == "argument"
    name = option.name.upper() if is_argument else " / ".join(option.opts + option.secondary_opts)
    if not (is_argument or option.is_flag):
        name += f" {option.metavar or 'VALUE'}"
    default = option.show_default if isinstance(option.show_default, str) else option.default
    if option.required:
        default = "required"
    meaning = re.sub(r"--[a-z][\w-]*", r"`\g<0>`", option.help)
    return [f"`{name}`", meaning, "" if default is None or default is False else str(default)]


def commands():
    sections = []
    for name, command in get_command(app).commands.items():
        examples = "\n".join(EXAMPLES[name])
        options = table(["option", "meaning", "default"], map(option_row, command.params))
        about = "\n".join([command.help, *CHOICES.get(name, ())])
        sections.append(f"## crmac {name}\n\n{about}\n\n```sh\n{examples}\n```\n\n{options}")
    return "\n".join(sections)


def pages():
    """Each page with the text that it should have."""
    for name, part in (("model.md", fields()), ("commands.md", commands())):
        before, start, end, after = GENERATED.split((DOCS / name).read_text(encoding="utf-8"))
        yield DOCS / name, f"{before}{start}\n{part}\n{end}{after}"


if __name__ == "__main__":
    for page, text in pages():
        page.write_text(text, encoding="utf-8")
