"""A Sphinx extension for the API reference: linked return types, and colons that stay text."""

import inspect
import types
import typing
from collections.abc import Sequence

from sphinx import addnodes

_BEFORE_NAPOLEON = 400


def type_text(kind):
    """A type by its short names. An array's shape and dtype are left to the docstring."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if origin in (typing.Union, types.UnionType):
        return " | ".join(map(type_text, arguments))
    if origin in (tuple, list, dict, Sequence):
        return f"{origin.__name__}[{', '.join(map(type_text, arguments))}]"
    if kind in (None, types.NoneType, ...):
        return "..." if kind is ... else "None"
    return kind if isinstance(kind, str) else (origin or kind).__name__


def add_return_type(app, what, name, found, options, signature, _):
    if what not in ("function", "method"):
        return None
    function = getattr(found, "__func__", found)
    try:
        annotations = inspect.get_annotations(function, eval_str=True)
    except NameError:  # a class that is imported only for type checkers
        annotations = inspect.get_annotations(function)
    text = type_text(annotations.get("return"))
    return signature, "" if text in ("Any", "None") else text


def link_short_names(app, doctree):
    for returns in doctree.findall(addnodes.desc_returns):
        for reference in returns.findall(addnodes.pending_xref):
            reference["refspecific"] = True  # any module's class of that name


def keep_colons_as_text(app, what, name, found, options, lines):
    """Napoleon reads what precedes a colon in these lines as a type, so give it an empty one."""
    if what in ("property", "attribute", "data") and lines and lines[0]:
        lines[0] = f": {lines[0]}"
    for place, heading in enumerate(lines[:-1], start=1):
        if heading in ("Returns:", "Yields:"):
            lines[place] = f"    : {lines[place].lstrip()}"


def setup(app):
    app.connect("autodoc-process-signature", add_return_type)
    app.connect("autodoc-process-docstring", keep_colons_as_text, priority=_BEFORE_NAPOLEON)
    app.connect("doctree-read", link_short_names)
    return {"parallel_read_safe": True}
