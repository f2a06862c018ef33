"""The corpora of the benchmark, prepared once from Debian's packages."""

import gzip
import os
import random
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
DATA = Path(os.environ.get("SIGBPE_BENCH_DATA") or ROOT / ".cache" / "bench")


class Missing(Exception):
    """A section's data is not on this machine."""


def needed(path: Path, advice: str) -> Path:
    if not path.exists():
        raise Missing(advice)
    return path


def gcide(megabytes: int | None = None) -> Path:
    """The dictionary, or its start, with its few stray bytes replaced so that every peer accepts it."""
    path = DATA / f"gcide-{megabytes or 'all'}.txt"
    if not path.exists():
        packed = needed(Path("/usr/share/dictd/gcide.dict.dz"), "apt-get install dict-gcide").read_bytes()
        path.write_bytes(gzip.decompress(packed)[: megabytes and megabytes * 10**6].decode(errors="replace").encode())
    return path


def _in_lines_without_spaces(text: bytes) -> bytes:
    joined = "".join(text.decode().split())
    return "".join(joined[start : start + 400] + "\n" for start in range(0, len(joined), 400)).encode()


def gcide_without_spaces() -> Path:
    path = DATA / "gcide-without-spaces.txt"
    if not path.exists():
        path.write_bytes(_in_lines_without_spaces(gcide().read_bytes()))
    return path


def _linux_files() -> Iterator[tuple[Path, bytes]]:
    """The kernel's text files and their contents, in a random order that is always the same."""
    tree = DATA / "linux-source-6.1"
    if not tree.exists():
        archive = needed(Path("/usr/src/linux-source-6.1.tar.xz"), "apt-get install linux-source-6.1")
        subprocess.run(["tar", "-xf", archive, "-C", DATA], check=True)
    files = sorted(path for path in tree.rglob("*") if path.is_file() and not path.is_symlink())
    random.Random(0).shuffle(files)
    for path in files:
        content = path.read_bytes()
        if b"\0" not in content and content.decode(errors="ignore").encode() == content:
            yield path, content


def _in_page_cache(path: Path) -> Path:
    """Read a file or a folder, so that the first contender is not the one to wait for the disk."""
    for file in path.iterdir() if path.is_dir() else [path]:
        file.read_bytes()
    return path


def linux(megabytes: int) -> Path:
    """A folder with so much of the kernel's text files, drawn at random. A smaller draw is part of a larger one."""
    folder, draft, room = DATA / f"linux-{megabytes}", DATA / "draft", megabytes * 10**6
    if not folder.exists():
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        for number, (path, content) in enumerate(_linux_files()):
            if len(content) <= room:
                os.link(path, draft / f"{number:05}.txt")
                room -= len(content)
        draft.rename(folder)
    return _in_page_cache(folder)


def linux_without_spaces(megabytes: int) -> Path:
    """So much of those files without their white space, in lines of 400 characters."""
    path, draft = DATA / f"linux-{megabytes}-without-spaces.txt", DATA / "draft.txt"
    if not path.exists():
        with open(draft, "wb") as joined:
            for _, content in _linux_files():
                if joined.write(_in_lines_without_spaces(content)) and joined.tell() >= megabytes * 10**6:
                    break
        draft.rename(path)
    return _in_page_cache(path)


def linux_in_one_file() -> Path:
    """The gigabyte of source code as a single document."""
    path, draft = DATA / "linux-1000.txt", DATA / "draft.txt"
    if not path.exists():
        with open(draft, "wb") as joined:
            joined.writelines(part.read_bytes() for part in sorted(linux(1000).iterdir()))
        draft.rename(path)
    return _in_page_cache(path)


def gcide_parts() -> tuple[Path, Path]:
    """The dictionary in stretches of 1,000 lines: nine of every ten to train on, and the tenth held out."""
    training, held_out = DATA / "gcide-train.txt", DATA / "gcide-held-out.txt"
    if not held_out.exists():
        lines = gcide().read_bytes().splitlines(keepends=True)
        training.write_bytes(b"".join(line for k, line in enumerate(lines) if k // 1000 % 10))
        held_out.write_bytes(b"".join(line for k, line in enumerate(lines) if not k // 1000 % 10))
    return training, held_out


def gcide_in_small_files() -> Path:
    """The dictionary as a folder of files of 1,000 characters each."""
    folder, draft = DATA / "gcide-small-files", DATA / "draft"
    if not folder.exists():
        text = gcide().read_bytes().decode()
        shutil.rmtree(draft, ignore_errors=True)
        draft.mkdir()
        for number, start in enumerate(range(0, len(text), 1000)):
            (draft / f"{number:05}.txt").write_bytes(text[start : start + 1000].encode())
        draft.rename(folder)
    return folder


def folder_in(variable: str) -> Path:
    if not os.environ.get(variable):
        raise Missing(f"set {variable}; the guide to data sets says to what")
    return Path(os.environ[variable])


def all_languages() -> Path:
    """The texts in all eleven languages and the English of the parallel text, as one file."""
    path = DATA / "all-languages.txt"
    if not path.exists():
        files = [
            file for name in ("LANGUAGES", "PARALLEL") for file in sorted(folder_in(f"SIGBPE_{name}").glob("*.txt"))
        ]
        path.write_bytes(b"".join(file.read_bytes() for file in files))
    return path
