import importlib.util

import rich.console

from crmac_baselines.support.progress import QUIET_VARIABLE, ProgressBar


def test_a_notebook_without_ipywidgets_gets_plain_lines_and_no_warning(monkeypatch, capsys):
    monkeypatch.delenv(QUIET_VARIABLE, raising=False)
    monkeypatch.setattr(rich.console, "_is_jupyter", lambda: True)
    monkeypatch.setattr(importlib.util, "find_spec", lambda name: None)
    with ProgressBar("Working", 2, delay_seconds=0) as progress:
        progress.advance()
    assert "Working ..." in capsys.readouterr().err
