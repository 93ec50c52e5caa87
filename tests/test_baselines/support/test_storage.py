import errno
import io
import itertools
import os
import tempfile
import time

import numpy as np
import pytest

from crmac_baselines.support.storage import FileFormat, atomic_write, check_writable, write_text

posix_only = pytest.mark.skipif(os.name != "posix", reason="needs modes, links and pipes")


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    def interrupted():
        with atomic_write(tmp_path / "kept") as file:
            file.write(b"half")
            raise KeyboardInterrupt

    (tmp_path / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


@posix_only
def test_a_file_keeps_its_mode_and_a_link_stays_a_link(tmp_path):
    private, link = tmp_path / "private", tmp_path / "link"
    link.symlink_to("private")
    write_text(link, "old")
    private.chmod(0o600)
    with atomic_write(link) as file:
        assert os.fstat(file.fileno()).st_mode & 0o777 == 0o600  # even the draft is private
        file.write(b"new")
    assert link.is_symlink()
    assert (private.read_text(), private.stat().st_mode & 0o777) == ("new", 0o600)


@posix_only
def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        with atomic_write(pipe) as file:
            np.save(file, np.arange(3))
        assert np.load(io.BytesIO(reader.read())).tolist() == [0, 1, 2]
    assert pipe.is_fifo()


@pytest.mark.parametrize("named", [(), ("a draft",)])
def test_an_error_names_the_users_file(tmp_path, monkeypatch, named):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left", *named)

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space left") as caught:
        write_text(tmp_path / "mine", "text")
    assert (caught.value.errno, caught.value.filename) == (errno.ENOSPC, str(tmp_path / "mine"))
    assert not list(tmp_path.iterdir())


def test_only_abandoned_drafts_go(tmp_path):
    abandoned, live, foreign = (
        tmp_path / f".[a].{part}.tmp" for part in ("0123abcd", "4567abcd", "my-notes")
    )
    for path in (abandoned, live, foreign):
        path.touch()
    for path in (abandoned, foreign):
        os.utime(path, (time.time() - 3600,) * 2)
    write_text(tmp_path / "[a]", "text")
    assert set(tmp_path.iterdir()) == {tmp_path / "[a]", live, foreign}


def test_the_longest_name_can_be_written(tmp_path):
    write_text(tmp_path / ("a" * 255), "text")
    assert (tmp_path / ("a" * 255)).read_text() == "text"


def test_checking_a_path_changes_nothing(tmp_path):
    (old := tmp_path / "old").write_text("kept")
    check_writable(old, tmp_path / "new", tmp_path / "in" / "new" / "folders")
    assert [(path, path.read_text()) for path in tmp_path.iterdir()] == [(old, "kept")]


@posix_only
@pytest.mark.parametrize(
    "name", ["folder", "file/x", "file/x/y", "broken", "broken/x", "loop", "a" * 256], ids=range(7)
)
def test_the_check_fails_where_the_write_would(tmp_path, name):
    (tmp_path / "folder").mkdir()
    (tmp_path / "file").touch()
    (tmp_path / "broken").symlink_to("missing/target")
    (tmp_path / "loop").symlink_to("loop")
    with pytest.raises(OSError, match=name):
        check_writable(tmp_path / "fine", tmp_path / name)
    with pytest.raises(OSError, match=name.partition("/")[0]):
        write_text(tmp_path / name, "text")


def test_the_check_tries_the_nearest_folder_that_exists(tmp_path, monkeypatch):
    def read_only(dir):
        raise OSError(errno.EROFS, f"{dir} is read-only")

    monkeypatch.setattr(tempfile, "TemporaryFile", read_only)  # modes do not stop root
    with pytest.raises(OSError, match="read-only") as caught:
        check_writable(path := tmp_path / "new" / "mine")
    assert (caught.value.strerror, caught.value.filename) == (f"{tmp_path} is read-only", str(path))


@posix_only
def test_the_check_asks_about_a_pipe_or_device_without_opening_it(tmp_path, monkeypatch):
    os.mkfifo(pipe := tmp_path / "pipe")  # with no reader, opening it would block
    check_writable(pipe, os.devnull)
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(PermissionError, match="pipe"):
        check_writable(pipe)


def test_no_changed_byte_of_an_archive_passes_or_goes_unnamed(tmp_path):
    kind, path, values = FileFormat("test", 1), tmp_path / "mine.npz", np.arange(3)
    kind.write_arrays(path, {}, {"values": values})
    whole, errors = path.read_bytes(), []
    for place, mask in itertools.product(range(len(whole)), (1, 255)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ mask]) + whole[place + 1 :])
        try:
            with kind.read_arrays(path) as (_, arrays):
                assert arrays["values"].tolist() == values.tolist()  # as when a date has changed
        except ValueError as error:
            errors.append(str(error))
    assert len(errors) > len(whole)
    assert all("mine.npz" in error for error in errors)
