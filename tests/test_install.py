"""Installing as a user does: outside the checkout, without the extras."""

import os
import shutil
import subprocess
import venv
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="it uses the paths of a POSIX environment")
def test_from_a_wheel_and_from_git(sample, tmp_path):
    def run(program, *words, status=0):
        env = {k: v for k, v in os.environ.items() if k not in ("NUMBA_CACHE_DIR", "SIGBPE_WIKITEXT", "PYTHONPATH")} | {
            "XDG_CACHE_HOME": str(tmp_path / "cache")
        }
        done = subprocess.run(
            [tmp_path / "env/bin" / program, *words], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == status and "Traceback" not in done.stderr, done.stderr
        return done

    shutil.copytree(
        ROOT, tmp_path / "source", ignore=shutil.ignore_patterns(".*", "_[dsp]*", "nbs", "build", "*.egg-info")
    )
    for words in ("init", "add .", "-c user.name=test -c user.email=test@example.com commit --no-gpg-sign -m all"):
        subprocess.run(["git", *words.split()], cwd=tmp_path / "source", check=True, capture_output=True)
    (tmp_path / "text.txt").write_text(sample, "utf-8")
    venv.create(tmp_path / "env", with_pip=True)
    run("pip", "wheel", "--no-deps", "./source")
    run("pip", "install", "--no-compile", "--constraint", ROOT / "requirements.lock", *tmp_path.glob("*.whl"))

    # A file where the cache folder would go makes the install unwritable, even for root.
    [package] = tmp_path.glob("env/lib/*/site-packages/sigbpe")
    (package / "__pycache__").touch()
    first, second = (run("sigbpe", "compare", "text.txt") for _ in range(2))
    assert "(trigram model, " in first.stdout and first.stdout == second.stdout
    assert "compiling" in first.stderr and "compiling" not in second.stderr
    for words in (["compare", "text.txt", "--model", "gpt"], ["reproduce"]):
        assert "sigbpe[lm]" in run("sigbpe", *words, status=1).stderr

    (package / "__pycache__").unlink()
    run("pip", "install", "--no-compile", "--force-reinstall", "--no-deps", f"git+{tmp_path.as_uri()}/source")
    (package / "__pycache__").touch()
    run("sigbpe", "train", "text.txt", "-o", "tok.json", "--vocab-size", "500")
    assert "for 5 characters" in run("sigbpe", "inspect", "tok.json", "hello").stdout
