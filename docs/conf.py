"""Sphinx's settings for the manual. Building it needs no network."""

import importlib.metadata
import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent))  # for the last two extensions

project = "crmac-gym"
release = importlib.metadata.version(project)
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "api_entries",
    "search_terms",
]

myst_heading_anchors = 3
default_role = "literal"  # docstrings mark code with single backticks
toc_object_entries_show_parents = "hide"

autodoc_default_options = {"exclude-members": "model_config, model_post_init"}
autodoc_inherit_docstrings = False
autodoc_mock_imports = ["pettingzoo", "stable_baselines3", "torch"]  # so the docs extra is enough
autodoc_preserve_defaults = True
autodoc_typehints = "none"  # each entry says in words what it takes; api_entries adds the result
napoleon_attr_annotations = False
napoleon_custom_sections = ["Actions", "Observations", "Rewards", "Episode end", "Info"]
napoleon_numpy_docstring = False  # a second pass would undo how api_entries keeps a colon
napoleon_use_ivar = True

html_theme = "furo"
html_title = project
html_show_copyright = False
html_static_path = ["static"]
html_css_files = ["manual.css"]
