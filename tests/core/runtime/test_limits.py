import subprocess
import sys

import pytest

from sparsegain.errors import TooLargeError
from sparsegain.runtime import limits

UNDER_ULIMIT = """
import resource, psutil
from sparsegain.runtime.limits import require_memory

room = psutil.Process().memory_info().vms + 300_000_000
resource.setrlimit(resource.RLIMIT_AS, (room, room))
require_memory(1e8, "a little")
require_memory(5e8, "too much")
"""


@pytest.mark.skipif(sys.platform != "linux", reason="sets the limit on address space")
def test_the_memory_check_heeds_ulimit():
    result = subprocess.run([sys.executable, "-c", UNDER_ULIMIT], capture_output=True, text=True)
    assert "too much would need 0.5 GB; 0.3 GB is free under ulimit -v" in result.stderr


@pytest.mark.skipif(sys.platform != "linux", reason="cgroups are Linux's")
@pytest.mark.parametrize(
    ("line", "file"),
    [
        ("0::/slurm/job/step", "slurm/job/memory.max"),
        ("4:cpu,memory:/job", "memory/job/memory.limit_in_bytes"),
    ],
)
def test_the_limit_of_the_process_s_own_cgroup_counts(tmp_path, monkeypatch, line, file):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / "own").write_text(line + "\n")
    monkeypatch.setattr(limits, "_OWN_CGROUPS", tmp_path / "own")
    monkeypatch.setattr(limits, "_CGROUP_ROOT", tmp_path)
    (tmp_path / file).write_text("max\n")
    limits.require_memory(5e7, "this")
    (tmp_path / file).write_text("40000000\n")
    with pytest.raises(TooLargeError, match="in this container or job"):
        limits.require_memory(5e7, "this")
