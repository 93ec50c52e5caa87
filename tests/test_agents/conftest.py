import json
import sys
import warnings
from typing import NamedTuple

import pytest

from cases import TINY
from crmac_agents.cli import main


class Finished(NamedTuple):
    status: object
    out: str
    err: str

    @property
    def json(self):
        assert not self.status, self.status
        return json.loads(self.out)


@pytest.fixture
def crmac(tmp_path, monkeypatch, capsys):
    """Runs the command in an empty folder that holds tiny.json. An escaping exception fails."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)
    (tmp_path / "tiny.json").write_text(json.dumps(TINY.to_dict()))

    def run(line, *more):
        monkeypatch.setattr(sys, "argv", ["crmac", *line.split(), *map(str, more)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return Finished(stopped.value.code, *capsys.readouterr())

    return run
