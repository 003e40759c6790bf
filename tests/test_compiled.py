"""The cache of compiled loops follows the code that they call."""

import os
import subprocess
import sys

import pytest
from mpi4py import MPI

from lod_fenicsx.runtime import compiled

CALLER = """
from .compiled import compiled
from .called import value

@compiled
def twice():
    return 2 * value()

print(twice(), sum(twice.stats.cache_hits.values()))
"""


@pytest.mark.skipif(MPI.COMM_WORLD.rank > 0, reason="it starts its own processes")
@pytest.mark.parametrize("place", ["beside the code", "in the user's cache", "nowhere"])
def test_a_caller_follows_an_upgrade_of_the_loop_that_it_calls(tmp_path, place):
    package, blocked = tmp_path / "package", tmp_path / "file"
    package.mkdir(), blocked.touch()
    (package / "compiled.py").symlink_to(compiled.__file__)
    (package / "caller.py").write_text(CALLER)
    if place != "beside the code":  # Permissions would not stop root.
        (package / "__pycache__").touch()
    home = blocked if place == "nowhere" else tmp_path / "cache"
    environment = {"PATH": os.environ["PATH"], "XDG_CACHE_HOME": str(home)}

    def run(value):
        source = f"from .compiled import compiled\n@compiled\ndef value():\n    return {value}\n"
        (package / "called.py").write_text(source)
        command = [sys.executable, "-B", "-c", "import package.caller"]
        return subprocess.check_output(command, cwd=tmp_path, env=environment, text=True).split()

    assert [run(1), run(5), run(5)] == [["2", "0"], ["10", "0"], ["10", "0" if place == "nowhere" else "1"]]


pytestmark = pytest.mark.slow
