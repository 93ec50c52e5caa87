import errno
import fcntl
import os
from concurrent.futures import ThreadPoolExecutor

import pytest

from crmac_agents.folders import holds_files, numbered_folder, sole_use


def test_claims_made_together_get_a_folder_each(tmp_path):
    def claim(number):
        with numbered_folder(tmp_path / "runs", "ppo") as folder:
            (folder / "mine").write_text(str(number))
        return folder

    with ThreadPoolExecutor(8) as pool:
        folders = list(pool.map(claim, range(40)))
    assert [int((folder / "mine").read_text()) for folder in folders] == list(range(40))


def test_an_unused_folder_is_held_and_then_given_back(tmp_path):
    with numbered_folder(tmp_path, "ppo") as first, numbered_folder(tmp_path, "ppo") as second:
        assert (first.name, second.name) == ("ppo-1", "ppo-2")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks_can_be_used(code, tmp_path, monkeypatch):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    with sole_use(tmp_path):
        assert not holds_files(tmp_path)
