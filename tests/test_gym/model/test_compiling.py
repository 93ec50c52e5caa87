import os

import pytest

from helpers import run_python

PROGRAM = """
import resource, sys
from crmac_gym.model.compiling import kernel

@kernel
def answer():
    return {}

if sys.argv[1:]:
    resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[1]),) * 2)
print(answer(), len(answer.stats.cache_hits))
"""


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
@pytest.mark.slow
def test_a_full_disk_neither_stops_a_kernel_nor_revives_an_old_one(tmp_path):
    def run(*most_bytes):
        return run_python(program, *most_bytes, NUMBA_CACHE_DIR=str(tmp_path)).split()

    program = tmp_path / "program.py"
    program.write_text(PROGRAM.format(1))
    assert run() == ["1", "0"]
    (index,), (code,) = (list(tmp_path.rglob(f"*.{kind}")) for kind in ("nbi", "nbc"))
    program.write_text(PROGRAM.format(22))
    room_for_the_index_alone = (index.stat().st_size + code.stat().st_size) // 2
    assert run(room_for_the_index_alone) == ["22", "0"]
    assert run() == ["22", "0"]
    assert run() == ["22", "1"]
