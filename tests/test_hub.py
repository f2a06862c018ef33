"""Names on the hub. A small hub of our own listens on loopback, and notes every file that is downloaded."""

import hashlib
import json
import threading
from contextlib import chdir
from functools import partial
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

import huggingface_hub
import pytest
from test_gguf import convert, save_model
from transformers import AutoTokenizer

import sigbpe
from sigbpe.base.hub import file_on_disk
from tools import tiny_models

COMMITS = {"main": "1" * 40, "v2": "2" * 40, "refs/pr/7": "2" * 40}


class Hub(ThreadingHTTPServer):
    """Serves each folder of `root` as the model `owner/NAME`, and the folder `NAME-2` as its second commit."""

    def __init__(self, root):
        super().__init__(("127.0.0.1", 0), Handler)
        self.root, self.requests, self.downloads = root, [], []


class Handler(BaseHTTPRequestHandler):
    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", headers=()):
        self.send_response(status)
        for name, value in {"Content-Length": len(body), "X-Repo-Commit": self.commit, **dict(headers)}.items():
            self.send_header(name, str(value))
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body)

    def do_GET(self):
        self.server.requests.append(self.path)
        _, model, *route = map(unquote, urlsplit(self.path).path.removeprefix("/api/models").strip("/").split("/"))
        revision = route[1] if route[1:] else "main"
        self.commit = COMMITS.get(revision, revision)
        folder = self.server.root / (f"{model}-2" if self.commit == COMMITS["v2"] else model)
        if self.commit not in COMMITS.values():
            return self.reply(404, headers={"X-Error-Code": "RevisionNotFound"})
        if not folder.is_dir():
            return self.reply(404, headers={"X-Error-Code": "RepoNotFound"})
        files = {path.name: path.read_bytes() for path in folder.iterdir()}
        hashes = {name: hashlib.sha1(content).hexdigest() for name, content in files.items()}
        if route[:1] == ["tree"]:
            listed = [{"type": "file", "path": name, "size": len(files[name]), "oid": hashes[name]} for name in files]
            return self.reply(200, json.dumps(listed).encode())
        if route[:1] != ["resolve"]:
            about = {"id": f"owner/{model}", "sha": self.commit, "siblings": [{"rfilename": name} for name in files]}
            return self.reply(200, json.dumps(about).encode())
        if model == "gated" and self.headers["Authorization"] != "Bearer hf_granted":
            return self.reply(401, headers={"X-Error-Code": "GatedRepo"})
        if self.command == "GET":
            self.server.downloads.append(route[-1])
        return self.reply(200, files[route[-1]], {"ETag": hashes[route[-1]]})

    do_HEAD = do_GET


@pytest.fixture
def hub(tmp_path, monkeypatch):
    """That hub, and an empty cache, for all that runs in this process."""
    save_model(tmp_path / "hub" / "tiny")
    (tmp_path / "hub" / "tiny" / "pytorch_model.bin").write_bytes(b"the same weights again")
    tiny_models.tiny_tokenizer().export(tmp_path / "hub" / "gated")
    with Hub(tmp_path / "hub") as server, chdir(tmp_path):
        threading.Thread(target=server.serve_forever, args=[0.05], daemon=True).start()
        address, cache = f"http://127.0.0.1:{server.server_port}", tmp_path / "home" / "hub"
        download = partial(huggingface_hub.snapshot_download, endpoint=address, cache_dir=cache, token=False)
        monkeypatch.setattr(huggingface_hub, "snapshot_download", download)
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield server
        server.shutdown()


@pytest.fixture
def run(cli, hub, tmp_path):
    """The installed command, with that hub and cache. `huggingface_hub` reads its variables only at import."""
    places = {"HF_HOME": str(tmp_path / "home"), "HF_HUB_CACHE": str(tmp_path / "home" / "hub")}
    places |= {"HF_ENDPOINT": f"http://127.0.0.1:{hub.server_port}", "no_proxy": "127.0.0.1"}
    return partial(cli.installed, **places, HF_HUB_OFFLINE="0", HF_TOKEN="", HF_HUB_DISABLE_TELEMETRY="1")


def test_a_tokenizer_is_fetched_without_weights_and_then_works_offline(cli, run, hub):
    assert "HF_HUB_OFFLINE" in run("encode", "owner/tiny", input="a", HF_HUB_OFFLINE="1", status=1).stderr
    ids = cli("encode", "owner/tiny", input="The class").stdout
    assert list(map(int, ids.split())) == tiny_models.tiny_tokenizer().encode("The class")
    assert "tokenizer.json" in hub.downloads and all(name.endswith(".json") for name in hub.downloads)
    hub.requests.clear()
    assert run("encode", "owner/tiny", input="The class", HF_HUB_OFFLINE="1").stdout == ids and not hub.requests


def test_a_revision_is_fetched_and_then_works_offline(cli, run, hub, tok):
    tok.export(hub.root / "tiny-2")
    assert tok.encode("The class") != tiny_models.tiny_tokenizer().encode("The class")
    for revision, command in (
        ("refs/pr/7", cli),
        ("refs/pr/7", partial(run, HF_HUB_OFFLINE="1")),
        (COMMITS["v2"], cli),
    ):
        ids = command("encode", f"owner/tiny@{revision}", input="The class").stdout
        assert list(map(int, ids.split())) == tok.encode("The class")
    assert "no such branch, tag or commit" in cli("encode", "owner/tiny@v3", input="a", status=1).stderr


def test_weights_in_a_pickle_get_advice_and_are_fetched_only_by_their_name(hub, sample):
    (hub.root / "tiny" / "model.safetensors").unlink()
    with pytest.raises(sigbpe.SigbpeError, match="owner/tiny has no weights.*pytorch_model.bin.*save_pretrained"):
        sigbpe.adapt_model("owner/tiny", sample[:30_000], "out", add=5, progress=False)
    assert "pytorch_model.bin" not in hub.downloads
    assert file_on_disk("owner/tiny/pytorch_model.bin", progress=False).read_bytes() == b"the same weights again"


def test_adapt_fetches_one_copy_of_the_weights_and_one_gguf_file(cli, hub, sample, tmp_path):
    (hub.root / "quantised-2").mkdir()
    convert(hub.root / "tiny").rename(hub.root / "quantised-2" / "F32.gguf")
    (hub.root / "quantised-2" / "Q8_0.gguf").write_bytes(b"another quantisation")
    (hub.root / "tiny").rename(hub.root / "tiny-2")
    (tmp_path / "text.txt").write_text(sample[:30_000], "utf-8")
    flags = ["--add", 5, "--fit-steps", 0, "--gguf", "owner/quantised@refs/pr/7/F32.gguf"]
    cli("adapt", "owner/tiny@v2", "text.txt", *flags, "-o", "out")
    assert {name for name in hub.downloads if not name.endswith(".json")} == {"model.safetensors", "F32.gguf"}
    assert sigbpe.load("out").vocab_size == 605 and (tmp_path / "out" / "model.gguf").is_file()
    assert not any(path.is_symlink() for path in (tmp_path / "out").iterdir())  # the cache is full of links


def test_a_missing_or_gated_model_gets_one_line_and_a_token_opens_the_gate(cli, run):
    [missing] = cli("encode", "owner/absent", input="a", status=1).stderr.splitlines()
    [gated] = cli("encode", "owner/gated", input="a", status=1).stderr.splitlines()
    assert "owner/absent is not a local path" in missing and "has no such model" in missing
    assert "is gated" in gated and "HF_TOKEN" in gated
    granted = run("encode", "owner/gated", input="a", HF_TOKEN="hf_granted")
    assert [int(granted.stdout)] == tiny_models.tiny_tokenizer().encode("a")


def test_a_path_wins_and_a_mistyped_path_never_reaches_the_hub(cli, hub, tok, tmp_path):
    tok.export(tmp_path / "owner" / "tiny")
    assert list(map(int, cli("encode", "owner/tiny", input="The class").stdout.split())) == tok.encode("The class")
    for mistyped in ("owner/tinny", "./ownr/tiny", "ownr/tokenizer.json"):
        error = cli("encode", mistyped, input="a", status=1).stderr
        assert mistyped.removeprefix("./") in error and "hub" not in error
    assert not hub.requests


@pytest.mark.slow
def test_the_real_gpt2_is_read_by_its_name(sample):
    name, text = "openai-community/gpt2", sample[:5000]
    assert sigbpe.load(name).encode(text) == AutoTokenizer.from_pretrained(name).encode(text, verbose=False)
