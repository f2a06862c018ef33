"""Run a GGUF file in the real llama.cpp, whose `llama-server` must be on the path. It listens on loopback only."""

import json
import socket
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any
from urllib.request import ProxyHandler, Request, build_opener

HOST = "127.0.0.1"
SECONDS_TO_LOAD = 120


class LlamaServer:
    """The client of one running server."""

    def __init__(self, port: int) -> None:
        self._address, self._opener = f"http://{HOST}:{port}", build_opener(ProxyHandler({}))

    def ask(self, route: str, **fields: Any) -> Any:
        body = json.dumps(fields).encode() if fields else None
        with self._opener.open(Request(f"{self._address}/{route}", body), timeout=600) as response:
            return json.load(response)

    def encode(self, text: str) -> list[int]:
        """The ids of `text`, with the start token if the model has one."""
        return list(self.ask("tokenize", content=text, add_special=True)["tokens"])

    def complete(self, prompt: str | list[int], length: int, **options: Any) -> Any:
        """Up to `length` more tokens. They are greedy."""
        usual = {"temperature": 0, "cache_prompt": False, "return_tokens": True}
        return self.ask("completion", prompt=prompt, n_predict=length, **usual | options)

    def chat(self, message: str, length: int) -> Any:
        """The greedy answer, through the chat template in the file."""
        messages = [{"role": "user", "content": message}]
        return self.ask("v1/chat/completions", messages=messages, max_tokens=length, temperature=0)["choices"][0]


@contextmanager
def llama_server(model: Path, threads: int = 1, more_options: str = "") -> Iterator[LlamaServer]:
    with socket.create_server((HOST, 0)) as free:
        port = free.getsockname()[1]
    options = f"--host {HOST} --port {port} --threads {threads} --ctx-size 2048 --parallel 1 --offline".split()
    options += more_options.split()
    with tempfile.TemporaryFile() as log:
        process = subprocess.Popen(["llama-server", "--model", str(model), *options], stdout=log, stderr=log)
        try:
            server, deadline = LlamaServer(port), time.monotonic() + SECONDS_TO_LOAD
            while process.poll() is None and time.monotonic() < deadline:
                with suppress(OSError):  # it is not listening yet, or it is still loading
                    server.ask("health")
                    break
                time.sleep(0.1)
            else:
                log.seek(0)
                raise RuntimeError(f"llama.cpp did not load {model}:\n{log.read().decode(errors='replace')[-3000:]}")
            yield server
        finally:
            process.kill()
            process.wait()
