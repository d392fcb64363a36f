import subprocess
import sys

import pytest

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
