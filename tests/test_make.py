"""The Makefile's choice of a Python, and of the oldest releases."""

import shlex
import shutil
import subprocess
import sys
from configparser import ConfigParser
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parent.parent
pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="the Makefile needs a POSIX shell")


def test_the_oldest_environment_pins_every_requirement_to_its_floor():
    (settings := ConfigParser()).read(ROOT / "settings.ini", "utf-8")
    lists = [key for key in settings["DEFAULT"] if key == "requirements" or key.startswith("extra_")]
    needed = [word for key in set(lists) - {"extra_dev", "extra_bench"} for word in settings["DEFAULT"][key].split()]
    command = ["make", "--dry-run", "--always-make", "test-oldest"]
    words = shlex.split(subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=True).stdout)
    pinned = [Requirement(word) for word in words if "==" in word]
    for requirement in map(Requirement, needed):
        [floor] = [bound.version for bound in requirement.specifier if bound.operator == ">="]
        assert any(pin.name == requirement.name and pin.specifier == f"=={floor}" for pin in pinned), requirement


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
