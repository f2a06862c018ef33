"""Kernels are compiled once, and their stored code is used only while it is whole and its source is unchanged."""

import importlib
import inspect
import math
import os
import shutil
import subprocess
import sys
from collections import Counter
from functools import cache
from importlib.machinery import SourceFileLoader
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np
import pytest

import sigbpe
from sigbpe.base import machine_code
from sigbpe.base.jit import Kernel, helper, kernel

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

    def after_writing(before_the_call="", **sources):
        """The kernel's result in a new process, and whether that process compiled it."""
        for name, source in sources.items():
            (package / f"example_{name}.py").write_text(source, encoding="utf-8")
        script = f"from sigbpe.example_kernel import twice\n{before_the_call}\nprint(twice(10))"
        env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        done = subprocess.run(
            [sys.executable, "-B", "-c", script], cwd=tmp_path, env=env, capture_output=True, text=True
        )
        assert done.returncode == 0, done.stderr
        return int(done.stdout), "compiling" in done.stderr

    assert after_writing(constant="STEP = 1", helper=HELPER, kernel=KERNEL) == (12, True)
    assert after_writing(kernel=KERNEL, unrelated="STEP = 5") == (12, False)  # the same text with a new date
    assert after_writing(helper=HELPER.replace("x + STEP", "x - STEP")) == (8, True)

    # A process that outlives an edit goes on with the old code, and must not pass that off as the new.
    edit = "open('sigbpe/example_constant.py', 'w', encoding='utf-8').write('STEP = 2')"
    assert after_writing(edit, constant="STEP = 3") == (4, True)
    assert after_writing() == (6, True)


def compiled_functions():
    """The package's kernels and helpers, as plain functions."""
    root = Path(sigbpe.__file__).parent
    for path in root.rglob("*.py"):
        if "\n@kernel" in path.read_text("utf-8"):
            module = importlib.import_module(".".join(path.relative_to(root.parent).with_suffix("").parts))
            yield from (value.__wrapped__ for value in vars(module).values() if isinstance(value, Kernel))


def modules_compiled_into(function):
    found = {function.__module__}
    for name in function.__code__.co_names:
        used = inspect.unwrap(function.__globals__.get(name))
        if inspect.isfunction(used) and used is not function:
            found |= modules_compiled_into(used)
    return found


def test_a_stamp_covers_every_helper_of_a_real_kernel_and_the_compiler(monkeypatch):
    def stamp(function, edited):
        def get_data(_, path):
            return Path(path).read_bytes() + b"\n" * (path == edited)

        with monkeypatch.context() as patch:
            patch.setattr(SourceFileLoader, "get_data", get_data)
            patch.setattr(machine_code, "_source_stamp", cache(machine_code._source_stamp.__wrapped__))
            return machine_code.stamp_of(function)

    uses = {
        (function.__module__, name): function
        for function in compiled_functions()
        for name in {*modules_compiled_into(function), "sigbpe.base.jit", "sigbpe.base.compiler"}
    }
    assert ("sigbpe.encode.piece_cache", "sigbpe.encode.kernels") in uses
    for (_, name), function in uses.items():
        assert stamp(function, importlib.import_module(name).__file__) != stamp(function, None), (function, name)


def test_damaged_code_is_compiled_again(tmp_path, monkeypatch):
    def kept(fresh):
        return machine_code.kept_code(machine_code.address_of, "a variant", lambda: fresh)

    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert kept(b"first") == kept(b"not compiled") == b"first"
    [stored] = tmp_path.iterdir()
    for damaged in (stored.read_bytes()[:-1], b""):
        stored.write_bytes(damaged)
        assert kept(b"again") == kept(b"not compiled") == b"again"


READS_PAST_THE_END = """
import numpy as np
from sigbpe.base.jit import kernel
def third(numbers):
    return numbers[2]
third.__module__ = "sigbpe.base.errors"  # so that its code is stored
try:
    print(kernel(third)(np.arange(5)[:2]))
except RuntimeError:
    print("checked")
"""


def test_numbas_variables_work_and_leave_the_usual_code_alone(tmp_path):
    def run(before="", **variables):
        """What the script prints, and how many files of code there are afterwards."""
        env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
        env |= {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "unused"), **variables}
        done = subprocess.run([sys.executable, "-c", before + READS_PAST_THE_END], env=env, capture_output=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.decode().strip(), len(list(tmp_path.iterdir()))

    assert run(NUMBA_BOUNDSCHECK="1") == ("checked", 1)
    assert run("import numba; numba.config.BOUNDSCHECK = 1", NUMBA_DISABLE_JIT="1") == ("2", 2)
    assert run() == ("2", 2)
    assert run(NUMBA_CPU_NAME="generic") == ("2", 3)


def test_a_named_processor_decides_the_instructions(monkeypatch):
    monkeypatch.setenv("NUMBA_CPU_NAME", "generic")
    monkeypatch.delenv("NUMBA_CPU_FEATURES", raising=False)
    assert machine_code._processor.__wrapped__()[1:] == ("generic", "")
    monkeypatch.setenv("NUMBA_CPU_FEATURES", "+popcnt")
    assert machine_code._processor.__wrapped__()[1:] == ("generic", "+popcnt")


def test_a_numba_that_lacks_a_part_gets_a_clear_error(monkeypatch):
    monkeypatch.delitem(sys.modules, "sigbpe.base.compiler", raising=False)
    monkeypatch.delattr(sigbpe.base, "compiler", raising=False)
    monkeypatch.setitem(sys.modules, "numba.core.compiler_lock", None)
    with pytest.raises(sigbpe.SigbpeError, match="the installed numba cannot compile.*compiler_lock"):
        kernel(lambda number: number)(1)


def test_code_that_needs_numba_to_run_is_not_stored(tmp_path, monkeypatch):
    def gamma(x):
        return math.gamma(x)

    gamma.__module__ = "sigbpe.base.errors"
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    assert kernel(gamma)(5.0) == 24 and not list(tmp_path.iterdir())


def test_a_first_use_compiles_each_kernel_once_and_no_encoder_for_training(tmp_path):
    script = """
import os, sigbpe
tok = sigbpe.train(sigbpe.sample_text() * 10, 300, threads=2)
print(*os.listdir(os.environ["NUMBA_CACHE_DIR"]))
assert tok.encode(sigbpe.sample_text() * 10)[:1] == tok.encode(sigbpe.sample_text()[:100])[:1]
tok.decode(tok.encode("one more"))
"""
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path), "XDG_CACHE_HOME": str(tmp_path / "unused")}
    after_training = subprocess.run([sys.executable, "-c", script], env=env, capture_output=True, text=True, check=True)
    assert "_ranked_steps" in after_training.stdout and "sigbpe.encode" not in after_training.stdout
    variants = Counter(path.name.partition("-")[0] for path in tmp_path.iterdir())
    assert variants["sigbpe.encode.piece_cache._encode_pieces"] == 1 and set(variants.values()) == {1}


class Table(NamedTuple):
    cells: np.ndarray
    scale: float
    negated: bool


@pytest.mark.parametrize("with_shortcuts", [True, False])
def test_arguments_and_results_cross_unchanged(monkeypatch, with_shortcuts):
    if not with_shortcuts:
        monkeypatch.setattr(numba, "version_info", numba.version_info._replace(short=(0, 1)))

    @helper
    def cell(table, row, column):
        return table.cells[row, column] * table.scale * (-1 if table.negated else 1)

    @kernel
    def described(table, row):
        return max(row, 0), (cell(table, row, 1), table.cells.shape[0])

    cells = np.arange(24, dtype=np.int16).reshape(6, 4)
    for view in (cells, cells.T, cells[::-2, 1:], np.broadcast_to(cells, (6, 4)), cells.astype(float)):
        assert described(Table(view, 0.5, True), np.int32(2)) == (2, (-0.5 * view[2, 1], len(view)))
    assert kernel(lambda number: number + 1)(2**62) == 2**62 + 1
    with pytest.raises(TypeError, match="not list"):
        described([1], 0)


def test_an_error_in_a_kernel_reaches_python():
    @kernel
    def positive(number):
        if number <= 0:
            raise ValueError

    assert positive(1) is None
    with pytest.raises(RuntimeError, match="the kernel positive raised an error"):
        positive(0)


def test_a_users_own_numba_code_works_after_ours_is_compiled():
    def spread(numbers):
        return max(numbers[0], numbers[1]) - min(numbers[0], numbers[1])

    numbers = np.array([3, 10], np.int8)
    assert kernel(spread)(numbers) == numba.njit(spread)(numbers) == 7
    assert numba.njit(lambda size: np.ones(size).sum())(5) == 5


def test_a_users_own_numba_code_can_reuse_a_routine_that_numba_compiled_for_ours():
    def power(base, exponent):  # numba compiles its routine for powers once in a process
        return base**exponent

    assert kernel(power)(3, 4) == numba.njit(power, error_model="numpy")(3, 4) == 81


NUMBA_FIRST = """
import numba, numpy as np
assert numba.njit(lambda size: np.ones(size).sum())(5) == 5
import sigbpe
assert sigbpe.train("low lower lowest", 259).merges == [(b"l", b"o"), (b"lo", b"w")]
assert numba.njit(lambda words: len(set([word.upper() for word in words])))(("a", "A", "b")) == 2
"""


@pytest.mark.slow
def test_ours_compiles_between_two_uses_of_numba_by_the_user(tmp_path):
    subprocess.run([sys.executable, "-c", NUMBA_FIRST], env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}, check=True)


OUTLIVES_ITS_MODULE = """
import gc
from sigbpe.base import jit, machine_code
successor = jit.kernel(lambda number: number + 1).bound_to(0)
vars(machine_code).clear()
gc.collect()
assert successor(1) == 2 and successor.__name__ == "<lambda>"
"""


def test_a_kernel_outlives_the_modules_that_python_empties_when_it_exits():
    overwrites_freed_memory = os.environ | {"PYTHONMALLOC": "debug"}
    subprocess.run([sys.executable, "-c", OUTLIVES_ITS_MODULE], env=overwrites_freed_memory, check=True)
