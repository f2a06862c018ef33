"""A fixture that runs code under tokenizers 1.0, which cannot share a process with 0.23."""

import json
import os
import subprocess
import sys
import textwrap

import pytest


@pytest.fixture
def under_tokenizers_1(tmp_path):
    """Runs a script in `tmp_path`, and returns the JSON that it prints."""
    folder = os.environ.get("SIGBPE_TOKENIZERS_1")
    if not folder:
        pytest.skip(
            "set SIGBPE_TOKENIZERS_1 to a folder made by pip install --no-deps --target FOLDER tokenizers==1.0.0"
        )

    def run(script):
        opening = "import json, tokenizers\nassert tokenizers.__version__.startswith('1.')\n"
        paths = os.pathsep.join(filter(None, [os.path.abspath(folder), os.environ.get("PYTHONPATH")]))
        source = opening + textwrap.dedent(script)  # it goes to standard input, since Windows limits a command's length
        env = os.environ | {"PYTHONPATH": paths, "PYTHONIOENCODING": "utf-8"}
        done = subprocess.run(
            [sys.executable], input=source, cwd=tmp_path, env=env, capture_output=True, encoding="utf-8"
        )
        assert done.returncode == 0, done.stderr
        return json.loads(done.stdout)

    return run
