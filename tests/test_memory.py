import subprocess
import sys

import pytest

UNDER_A_LIMIT = """
import resource, psutil
from cvxmsbp._memory import free_memory
limit = psutil.Process().memory_info().vms + 10**8
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
print(free_memory())
"""


@pytest.mark.skipif(sys.platform != "linux", reason="Other systems lack this limit")
def test_the_limit_on_address_space_is_seen():
    assert 5e7 < float(subprocess.check_output([sys.executable, "-c", UNDER_A_LIMIT])) <= 1e8
