import re
import runpy
from itertools import pairwise
from urllib.parse import unquote

import pytest
from markdown_it import MarkdownIt

from helpers import ROOT
from page_parts import examples

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
SLOW = ("README.md", "queues.md", "suite.md", "training.md")
# test_tutorial.py runs the tutorial.
WITH_EXAMPLES = [page for page in PAGES if examples(page) and page.name != "tutorial.md"]


def marked(page):
    return pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW))


@pytest.mark.parametrize("page", [marked(page) for page in WITH_EXAMPLES])
def test_every_python_example_runs(page, tmp_path, monkeypatch, capsys):
    """A page's examples run in order, as one script, and show something."""
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(examples(page)), page.name, "exec"), {"__name__": "__main__"})
    assert capsys.readouterr().out


def parsed(text):
    return MarkdownIt("commonmark").enable("table").parse(text)


def anchors_of(page):
    """As GitHub names headings."""
    tokens = parsed(page.read_text(encoding="utf-8"))
    titles = (title.content for start, title in pairwise(tokens) if start.type == "heading_open")
    return {re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-") for title in titles}


def faults_in(text, page):
    """Tables that do not render whole, and links that lead nowhere."""
    tokens, lines = parsed(text), text.splitlines()
    for start, token in pairwise(tokens):
        if start.type == "table_open":
            rows = lines[slice(*start.map)]
            if len({len(re.findall(r"(?<!\\)\|", row)) for row in rows}) > 1:
                yield f"the rows differ in their cells, in the table at {rows[0]}"
        for part in token.children or ():
            if part.type == "text" and re.search(r" \| |\|--|\]\(", part.content):
                yield f"markup is shown as text: {part.content}"
            target = unquote(part.attrs.get("href") or part.attrs.get("src") or "https:")
            path, _, anchor = target.partition("#")
            file = page.parent / path if path else page
            local = not target.startswith("https:")
            if local and (not file.exists() or (anchor and anchor not in anchors_of(file))):
                yield f"{target} leads nowhere"


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_page_renders(page):
    assert list(faults_in(page.read_text(encoding="utf-8"), page)) == []


def test_the_generated_tables_are_current():
    for page, text in runpy.run_path(str(ROOT / "docs" / "make_tables.py"))["pages"]():
        assert page.read_text(encoding="utf-8") == text, "Run: python docs/make_tables.py"


@pytest.mark.parametrize(
    "text",
    [
        "| a | b | |---|---| | 1 |\n2 |",
        "| a | b |\n|---|---|\n| 1 | 2 | 3 |",
        "[gone](nowhere.md)",
        "[renamed](docs/model.md#no-such-heading)",
        "[broken]\n(docs/model.md) and [torn](docs/\nmodel.md)",
    ],
)
def test_a_broken_page_is_caught(text):
    assert list(faults_in(text, PAGES[0]))
