"""What the manual's scripts and tests share: a page's Python blocks, and small pictures."""

import re

from matplotlib.backends.backend_agg import FigureCanvasAgg
from PIL import Image, PngImagePlugin

PYTHON_BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.M | re.S)


def examples(page):
    return PYTHON_BLOCK.findall(page.read_text(encoding="utf-8"))


def save_small(figure, path, **texts):
    """Write a figure as a PNG of few colours, which also holds these texts."""
    canvas, notes = FigureCanvasAgg(figure), PngImagePlugin.PngInfo()
    canvas.draw()
    for key, text in texts.items():
        notes.add_text(key, text, zip=True)
    image = Image.frombuffer("RGBA", canvas.get_width_height(), canvas.buffer_rgba()).convert("RGB")
    small = image.quantize(32, method=Image.Quantize.MAXCOVERAGE)
    small.save(path, optimize=True, pnginfo=notes)
