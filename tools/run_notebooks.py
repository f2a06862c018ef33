"""Run notebooks top to bottom, each in a fresh kernel. With --save, keep their outputs for the docs."""

import argparse
import os
import re
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, DeadKernelError

NBS = Path(__file__).parent.parent / "nbs"


def is_worth_keeping(output: nbformat.NotebookNode) -> bool:
    """Standard error and widgets hold only progress bars and local paths."""
    return output.get("name") != "stderr" and "application/vnd.jupyter.widget-view+json" not in output.get("data", {})


def run(path: Path, save: bool) -> bool:
    """Run one notebook, and say how it went."""
    notebook, started = nbformat.read(path, as_version=4), time.perf_counter()
    client = NotebookClient(
        notebook,
        timeout=None,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": path.parent}},
        extra_arguments=["--log-level=ERROR"],
    )
    try:
        client.execute()
    except (CellExecutionError, DeadKernelError) as error:
        plain = re.sub(r"\x1b\[[0-9;]*m", "", str(error))  # without the traceback's colours
        print(f"FAILED {os.path.relpath(path, NBS)}\n{plain}", flush=True)
        return False
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    if errors := [output for output in outputs if output.output_type == "error"]:  # a failed display stops no cell
        print(f"FAILED {os.path.relpath(path, NBS)}\n{errors[0].ename}: {errors[0].evalue}", flush=True)
        return False
    if save:
        notebook.metadata = {"kernelspec": notebook.metadata.kernelspec}
        for cell in notebook.cells:
            if cell.cell_type == "code":
                cell.execution_count = None
                cell.outputs = list(filter(is_worth_keeping, cell.outputs))
                for output in cell.outputs:
                    if "execution_count" in output:
                        output.execution_count = None
        nbformat.write(notebook, path)
    print(f"ok {os.path.relpath(path, NBS)} ({time.perf_counter() - started:.0f} s)", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("notebooks", nargs="*", type=Path, help="default: all of nbs/")
    parser.add_argument("--save", action="store_true")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    os.environ["PATH"] = str(Path(sys.executable).parent) + os.pathsep + os.environ["PATH"]  # guides run `sigbpe`
    everything = [path for path in sorted(NBS.rglob("*.ipynb")) if ".ipynb_checkpoints" not in path.parts]
    with ProcessPoolExecutor(args.jobs) as pool:
        passed = list(pool.map(partial(run, save=args.save), args.notebooks or everything))
    print(f"notebooks: {sum(passed)} passed, {passed.count(False)} failed")
    return int(not all(passed))


if __name__ == "__main__":
    sys.exit(main())
