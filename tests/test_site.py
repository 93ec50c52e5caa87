"""The manual as a site: its search for the field's terms, and its API entries."""

import json
import re
import shutil

import pytest

from helpers import ROOT, run_python

DOCS = ROOT / "docs"
USUAL_TERMS = (
    "age of information, AoI, CMDP, collision, dBm, delay, detection, fairness, false alarm, "
    "fusion, HARQ, MARL, MDP, NOMA, outage, POMDP, regret, SINR, SNR, throughput"
)
API_PAGE = """
API
===

.. autofunction:: crmac_baselines.as_mdp

.. autoclass:: crmac_baselines.solver.forward.explicit_mdp.Mdp

.. autoproperty:: crmac_gym.Scenario.harvest_sources

.. autofunction:: sample.shares

.. toctree::

   glossary
   formulas
"""
SAMPLE = '''
def shares():
    """Split it.

    Returns:
        Two numbers: one for each user.
    """
'''


def test_the_fields_usual_terms_have_index_entries():
    pages = "".join(page.read_text(encoding="utf-8") for page in DOCS.glob("*.md"))
    entries = re.findall(r"(?ms)^<!-- index: (.*?) -->", pages)
    entries += re.findall(r"(?m)^\| (.*?) \|", (DOCS / "glossary.md").read_text(encoding="utf-8"))
    terms = {" ".join(term.split()) for term in re.split(r"[,()]", ",".join(entries))}
    assert set(USUAL_TERMS.split(", ")) <= terms


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """Three pages, built with the manual's settings."""
    pytest.importorskip("myst_parser")
    source = tmp_path_factory.mktemp("site")
    for name in ("glossary.md", "formulas.md"):
        shutil.copy(DOCS / name, source)
    (source / "index.rst").write_text(API_PAGE)
    (source / "sample.py").write_text(SAMPLE)
    run_python("-m", "sphinx", "-q", "-c", DOCS, source, "built", cwd=source)
    return source / "built"


@pytest.mark.slow
def test_the_built_site(site):
    """Sphinx's search ranks a main index entry that is the whole query above all else."""
    script = (site / "searchindex.js").read_text(encoding="utf-8")
    index = json.loads(script.removeprefix("Search.setIndex(").removesuffix(")"))

    def leading(query):
        entries = index["indexentries"][query]
        return {f"{index['docnames'][page]}#{anchor}" for page, anchor, main in entries if main}

    assert leading("collision") == {"glossary#term-collision", "formulas#built-in-metrics"}
    assert leading("aoi") == {"glossary#term-age-of-information-aoi"}
    assert 'id="term-collision"' in (site / "glossary.html").read_text(encoding="utf-8")

    api = (site / "index.html").read_text(encoding="utf-8")
    assert re.search(r'sig-return-typehint"><a [^>]*href="#[\w.]+\.Mdp"', api)
    assert "<p>The distributions that harvests are drawn from: one for each user" in api
    assert "<p>Two numbers: one for each user.</p>" in api
