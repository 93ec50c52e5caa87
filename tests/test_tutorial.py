"""The tutorial shows what its code prints and draws."""

import json
import re

import numpy as np
import pytest
from PIL import Image

import make_tutorial
from page_parts import examples

FIX = "Run: python docs/make_tutorial.py"


def reads_the_agent(code):
    """Training rounds differently on another processor, and so ends with another agent."""
    return re.search(r"\b(model|progress)\b", code)


def without_numbers(text):
    return re.sub(r"-?\d+(\.\d+)?", "#", text)


def test_the_page_shows_the_pictures_of_its_present_code():
    page, pictures = make_tutorial.PAGE, sorted(make_tutorial.IMAGES.iterdir())
    code = "".join(examples(page))
    assert [x.stem for x in pictures] == sorted(re.findall(r'savefig\("(\w+)', code)) != [], FIX
    for path in pictures:
        assert f"](images/tutorial/{path.name})" in page.read_text(encoding="utf-8")
        with Image.open(path) as picture:
            assert picture.text["code"] == code, FIX


@pytest.mark.slow
def test_its_results_are_current():
    shown = make_tutorial.WITH_OUTPUT.findall(make_tutorial.PAGE.read_text(encoding="utf-8"))
    for block, (_, printed) in zip(make_tutorial.run(), shown, strict=True):
        if reads_the_agent(block.code):
            assert without_numbers(block.printed) == without_numbers(printed), FIX
            continue
        assert block.printed == printed, FIX
        for path, figure in block.figures.items():
            with Image.open(path) as picture:
                drawn = json.loads(picture.text["curves"])
            for curve, kept in zip(make_tutorial.curves_of(figure), drawn, strict=True):
                np.testing.assert_allclose(curve, kept, rtol=1e-9, err_msg=FIX)
