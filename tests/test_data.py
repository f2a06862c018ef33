"""Loading WikiText, with a stand-in for its text."""

import socket
from functools import partial

import pyarrow
import pyarrow.parquet

import sigbpe

ROWS = ["", " = A title = \n", "", " Some  words\there . \n", " More of them . \n"] * 200
CARD = """---
configs:
- config_name: wikitext-103-raw-v1
  data_files:
""" + "".join(f"  - split: {s}\n    path: wikitext-103-raw-v1/{s}-*\n" for s in ("train", "validation", "test"))


def test_datasets_and_raw_files_give_the_same_slices(tmp_path):
    (tmp_path / "hub" / "wikitext-103-raw-v1").mkdir(parents=True)
    (tmp_path / "hub" / "README.md").write_text(CARD + "---\n", "utf-8")
    for split, raw in (("train", "train"), ("validation", "valid"), ("test", "test")):
        rows = [f" {split} \n", *ROWS]
        pyarrow.parquet.write_table(
            pyarrow.table({"text": rows}), tmp_path / f"hub/wikitext-103-raw-v1/{split}-0.parquet"
        )
        (tmp_path / f"wiki.{raw}.raw").write_text("".join(row or " \n" for row in rows), "utf-8")
    (tmp_path / "hub/wikitext-103-raw-v1/train-1.parquet").write_text(
        "never opened, since only the slice is read", "utf-8"
    )
    streamed = sigbpe.load_wikitext(tmp_path / "hub", train_chars=3000, eval_chars=50)
    assert streamed == sigbpe.load_wikitext(tmp_path, train_chars=3000, eval_chars=50)
    assert streamed.test == "test \n\n = A title = \n\n Some words here . \n\n More o"


def test_offline_without_a_folder(cli, tmp_path, monkeypatch):
    import datasets  # noqa: F401  # it must get the real HfApi
    import huggingface_hub

    monkeypatch.delenv("SIGBPE_WIKITEXT", raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with socket.socket() as closed:  # a port of ours on which nothing listens
        closed.bind(("127.0.0.1", 0))
        address = f"http://127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setattr(huggingface_hub, "HfApi", partial(huggingface_hub.HfApi, endpoint=address))
        done = cli("reproduce", "-o", tmp_path / "out", status=1)
    assert "pass --data DIR or set SIGBPE_WIKITEXT" in done.stderr and not (tmp_path / "out").exists()
