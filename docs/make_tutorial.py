"""Run docs/tutorial.md, put what each block prints below it, and redraw its figures."""

import contextlib
import io
import json
import re
from pathlib import Path
from typing import NamedTuple
from unittest import mock

from matplotlib.figure import Figure

from page_parts import PYTHON_BLOCK, examples, save_small

DOCS = Path(__file__).resolve().parent
PAGE, IMAGES = DOCS / "tutorial.md", DOCS / "images" / "tutorial"
WITH_OUTPUT = re.compile(PYTHON_BLOCK.pattern + r"(?:\n```text\n(.*?)^```\n)?", PYTHON_BLOCK.flags)


class Block(NamedTuple):
    code: str
    printed: str
    figures: dict[Path, Figure]  # by the picture that shows each


def run_block(code, names):
    figures = {}

    def keep(figure, name):
        figures[IMAGES / f"{Path(name).stem}.png"] = figure

    with (
        mock.patch.object(Figure, "savefig", keep),
        contextlib.redirect_stdout(io.StringIO()) as printed,
    ):
        exec(compile(code, PAGE.name, "exec"), names)
    return Block(code, printed.getvalue(), figures)


def run():
    names = {"__name__": "__main__"}
    return [run_block(code, names) for code in examples(PAGE)]


def curves_of(figure):
    return [line.get_xydata().tolist() for axes in figure.axes for line in axes.lines]


def with_output(block):
    output = f"\n```text\n{block.printed}```\n" if block.printed else ""
    return f"```python\n{block.code}```\n{output}"


if __name__ == "__main__":
    blocks = run()
    texts = map(with_output, blocks)
    page = WITH_OUTPUT.sub(lambda _: next(texts), PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(page, encoding="utf-8")
    IMAGES.mkdir(exist_ok=True)
    # Pixels differ between releases of Matplotlib, so the tests compare these two texts.
    code = "".join(block.code for block in blocks)
    for block in blocks:
        for path, figure in block.figures.items():
            save_small(figure, path, code=code, curves=json.dumps(curves_of(figure)))
