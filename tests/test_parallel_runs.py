"""The networks of a comparison share the cores, give the results that they give alone, and can be stopped."""

import os
import signal
import subprocess
import sys
import threading
import time

import pytest
import torch

import sigbpe
from sigbpe.lm.runs import Run, RunStore


@pytest.fixture
def use_threads():
    before = torch.get_num_threads()
    yield torch.set_num_threads
    torch.set_num_threads(before)


def test_runs_overlap_on_one_thread_each_and_leave_torch_as_it_was(use_threads, tmp_path):
    use_threads(2)
    both_running = threading.Barrier(2, timeout=60)

    def compute(after_step):
        both_running.wait()
        after_step()
        return {"threads": torch.get_num_threads()}

    records = RunStore(tmp_path).run([Run({}, seed, "data", compute, steps=1) for seed in range(4)])
    assert [(record["seed"], record["result"]["threads"]) for record in records] == [(seed, 1) for seed in range(4)]
    assert len(list(tmp_path.iterdir())) == 4 and torch.get_num_threads() == 2


@pytest.mark.parametrize("dropout", [0, 0.2])
def test_the_figures_are_those_of_one_run_after_another_also_after_resuming(sample, use_threads, tmp_path, dropout):
    def compared(runs=None):
        recipe = sigbpe.Recipe(steps=12, batch=8, width=16, dropout=dropout)
        options = {"vocab_size": 300, "seeds": 2, "retrainings": 0, "equal_tpc": False, "device": "cpu"}
        return sigbpe.compare(sample[:40_000], model="gpt", recipe=recipe, runs=runs, **options).to_dict()

    use_threads(1)
    in_turn = compared()
    use_threads(2)
    assert compared(tmp_path) == in_turn
    next(path for path in tmp_path.iterdir() if '"gpt"' in path.read_text("utf-8")).unlink()
    assert compared(tmp_path) == in_turn


def test_an_interrupt_stops_all_the_runs(use_threads):
    use_threads(2)
    both_running, steps_taken = threading.Barrier(2, timeout=60), []

    def endless(after_step):
        both_running.wait()
        for step in range(6000):
            steps_taken.append(step)
            time.sleep(0.01)
            after_step()

    def interrupted(after_step):
        both_running.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        RunStore(None).run([Run({}, seed, "data", job, steps=1) for seed, job in enumerate([endless, interrupted])])
    assert len(steps_taken) < 6000 and torch.get_num_threads() == 2


@pytest.mark.slow  # a new process imports torch
@pytest.mark.skipif(os.name != "posix", reason="sends SIGINT")
def test_ctrl_c_stops_all_the_networks(cli, tmp_path):
    command = [cli.program, "compare", "--model", "gpt"]
    options = ["--vocab-size", "300", "--steps", "1000000", "--no-equal-tpc", "--retrainings", "0", "-o", tmp_path]
    env = os.environ | {"OMP_NUM_THREADS": "2"}

    def hear_ctrl_c():  # a shell has background jobs ignore it
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(command + options, env=env, stderr=subprocess.PIPE, text=True, preexec_fn=hear_ctrl_c) as job:
        try:
            assert any(line.startswith("TinyGPT") for line in job.stderr)
            time.sleep(0.2)
            job.send_signal(signal.SIGINT)
            assert job.wait(120) == 130
            assert job.stderr.read().endswith("sigbpe: interrupted\n")
        finally:
            job.kill()


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU OpenMP has this setting")
@pytest.mark.parametrize("own", [{}, pytest.param({"GOMP_SPINCOUNT": "77"}, marks=pytest.mark.slow)])
def test_short_spins_reach_torch_unless_the_user_has_a_setting(own):
    script = """
import os, sigbpe.lm.parallel_runs
sigbpe.lm.parallel_runs.import_torch()
print(os.environ.get("GOMP_SPINCOUNT"))
"""
    env = os.environ | own | {"OMP_DISPLAY_ENV": "verbose"}
    done = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True, check=True)
    assert f"GOMP_SPINCOUNT = '{own.get('GOMP_SPINCOUNT', 2000)}'" in done.stderr
    assert done.stdout.strip() == own.get("GOMP_SPINCOUNT", "None")
