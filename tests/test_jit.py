"""The cache of compiled code is used while the source is unchanged, and never afterwards."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import sigbpe

HELPER = """from sigbpe.base.jit import helper
from sigbpe.example_constant import STEP

@helper
def stepped(x):
    return x + STEP
"""
KERNEL = """from sigbpe.base.jit import kernel
from sigbpe.example_helper import stepped

@kernel
def twice(x):
    return stepped(stepped(x))
"""


def test_an_edit_in_another_module_reaches_a_cached_kernel(tmp_path):
    package = tmp_path / "sigbpe"
    shutil.copytree(Path(sigbpe.__file__).parent, package, ignore=shutil.ignore_patterns("__pycache__"))

    def after_writing(**sources):
        """The kernel's result in a new process, and whether that process compiled it."""
        for name, source in sources.items():
            (package / f"example_{name}.py").write_text(source)
        script = "from sigbpe.example_kernel import twice; print(twice(10))"
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-B", "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "compiling" in done.stderr

    assert after_writing(constant="STEP = 1", helper=HELPER, kernel=KERNEL) == (12, True)
    assert after_writing(kernel=KERNEL, unrelated="STEP = 5") == (12, False)  # the same text with a new date
    assert after_writing(helper=HELPER.replace("x + STEP", "x - STEP")) == (8, True)
    assert after_writing(constant="STEP = 2") == (6, True)
