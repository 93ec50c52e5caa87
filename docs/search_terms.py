"""A Sphinx extension that makes the site's search lead with the places that define a term.

Each word of the glossary leads to its row. A comment such as `<!-- index: AoI, age -->`, which
GitHub hides, leads to the section that it stands in.
"""

import re

from docutils import nodes
from sphinx import addnodes
from sphinx.transforms import SphinxTransform

COMMENT = re.compile(r"<!-- index: (.*?) -->", re.S)


def index_of(words, anchor):
    """Only main entries rank above the pages that merely use a word."""
    terms = filter(None, (" ".join(term.split()) for term in re.split(r"[,()]", words)))
    return addnodes.index(entries=[("single", term, anchor, "main", None) for term in terms])


class IndexTerms(SphinxTransform):
    default_priority = 700  # before Sphinx collects the entries

    def apply(self):
        for raw in list(self.document.findall(nodes.raw)):
            if comment := COMMENT.match(raw.astext()):
                raw.replace_self(index_of(comment[1], raw.parent["ids"][0]))
        if self.env.docname == "glossary":
            for body in list(self.document.findall(nodes.tbody)):
                for row in body.children:
                    words = row[0].astext()
                    row["ids"].append(anchor := nodes.make_id(f"term-{words}"))
                    row[0] += index_of(words, anchor)


def setup(app):
    app.add_transform(IndexTerms)
    return {"parallel_read_safe": True}
