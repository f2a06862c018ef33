"""The Makefile's choice of a Python."""

import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def test_an_old_python_is_named_and_its_environment_is_replaced(tmp_path):
    def make(python):
        command = ["make", ".venv/run", f"PYTHON={python}", "PIP=true"]  # `true` stands in for the slow installs
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    for name in ("Makefile", "settings.ini", "requirements.lock"):
        shutil.copy(ROOT / name, tmp_path)
    old = tmp_path / ".venv" / "bin" / "python"
    old.parent.mkdir(parents=True)
    old.write_text(f'#!/bin/sh\nexec "{sys.executable}" -c "import sys; sys.version_info = (3, 9); $2"\n')
    old.chmod(0o755)
    shutil.copy(old, old.with_name("pip"))

    refused = make(old)
    assert refused.returncode and "needs Python 3.11 or later" in refused.stderr
    assert make(sys.executable).returncode == 0
    assert (tmp_path / ".venv" / "pyvenv.cfg").exists() and old.is_symlink()
