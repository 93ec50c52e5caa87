"""The plugin by which the slow tests take turns."""

import re

import pytest

from helpers import ROOT, run_python


@pytest.mark.slow
def test_tests_start_elsewhere_in_each_turn_and_stop_when_time_is_up(tmp_path):
    (tmp_path / "test_some.py").write_text("".join(f"def test_{i}(): pass\n" for i in range(5)))

    def passed(turn, seconds):
        how = {"PYTHONPATH": str(ROOT / ".ci"), "TURN": str(turn), "SECONDS_LEFT": str(seconds)}
        said = run_python("-m", "pytest", "-v", "-p", "by_turns", cwd=tmp_path, **how)
        return "".join(re.findall(r"test_(\d) PASSED", said))

    assert [passed(1, 200), passed(2, 200), passed(2, 0)] == ["34012", "12340", ""]
