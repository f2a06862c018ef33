"""Try a saved model as its user would, through transformers or llama.cpp, on texts that adapting never saw."""

import math
import re
import subprocess
from collections.abc import Callable
from dataclasses import asdict
from functools import cache
from itertools import accumulate
from pathlib import Path
from typing import Any
from urllib.error import HTTPError

import gguf
import numpy as np
import torch
import torch.nn.functional as F
import transformers
from torch import Tensor

from sigbpe.adaptation.frozen_model import pack_weights
from sigbpe.adaptation.measuring import with_bits
from sigbpe.adaptation.report import TextChange
from tools.adaptation_prompts import ENGLISH_CHATS, OPENINGS
from tools.adaptation_texts import ENGLISH_WORD, to_continue, to_quote
from tools.llama_server import LlamaServer

Fields = dict[str, Any]
Chats = list[list[dict[str, str]]]


class SavedModel:
    """A checkpoint, in 32 bits. Its results are remembered, because several experiments share an original."""

    def __init__(self, folder: Path) -> None:
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(folder, padding_side="left")
        self.model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
        pack_weights(self.model.requires_grad_(False))  # the same weights, in a layout that multiplies faster
        self.end = self.model.config.eos_token_id
        self.tokenizer.pad_token = self.tokenizer.convert_ids_to_tokens(self.end)
        self._bits: dict[tuple[str, str], float] = {}
        self.greedy = cache(self._greedy)

    def encode(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def log_probs(self, prompt: list[int], reply: list[int]) -> Tensor:
        """The log probability of every token, at each place of `reply`."""
        ids = torch.tensor([[*prompt, *reply[:-1]]])
        return self.model(ids, logits_to_keep=len(reply), use_cache=False).logits[0].log_softmax(dim=1)

    def bits(self, prompt: str, reply: str) -> float:
        """The bits of `reply`, as the model's own tokenizer cuts it."""
        if (prompt, reply) not in self._bits:
            self._bits[prompt, reply] = _bits_of(self.log_probs(self.encode(prompt), ids := self.encode(reply)), ids)
        return self._bits[prompt, reply]

    def generate(self, prompts: list[str], length: int, **options: Any) -> list[list[int]]:
        inputs = self.tokenizer(prompts, add_special_tokens=False, padding=True, return_tensors="pt")
        output = self.model.generate(**inputs, max_new_tokens=length, pad_token_id=self.end, **options)
        return output[:, inputs["input_ids"].shape[1] :].tolist()

    def _greedy(self, prompts: tuple[str, ...], length: int) -> list[list[int]]:
        """The first greedy tokens after each prompt, up to the end token."""
        written = self.generate(list(prompts), length, do_sample=False)
        return [ids[: ids.index(self.end) + 1] if self.end in ids else ids for ids in written]

    def answers(self, chats: Chats = ENGLISH_CHATS, length: int = 24) -> list[list[str]]:
        prompts = self.tokenizer.apply_chat_template(chats, add_generation_prompt=True, tokenize=False)
        return list(map(self.tokenizer.convert_ids_to_tokens, self.greedy(tuple(prompts), length)))

    def replies(self, messages: list[str], length: int) -> list[str]:
        answers = self.answers([[{"role": "user", "content": message}] for message in messages], length)
        return [self.tokenizer.convert_tokens_to_string(tokens) for tokens in answers]


class ServedModel(SavedModel):
    """The GGUF file of the checkpoint in `folder`. llama.cpp cuts the text, and `server` must give hidden states."""

    def __init__(self, folder: Path, file: Path, server: LlamaServer) -> None:
        super().__init__(folder)
        tensors = {tensor.name: tensor for tensor in gguf.GGUFReader(file).tensors}
        head = tensors.get("output.weight", tensors["token_embd.weight"])
        self.server, self._head = server, torch.from_numpy(gguf.dequantize(head.data, head.tensor_type))

    def encode(self, text: str) -> list[int]:
        return self.server.encode(text)

    def log_probs(self, prompt: list[int], reply: list[int]) -> Tensor:
        """The server gives no logits for a prompt, so we multiply its hidden states with the file's head."""
        [found] = self.server.ask("embeddings", content=[*prompt, *reply[:-1]])
        return (torch.tensor(found["embedding"][-len(reply) :]) @ self._head.T).log_softmax(dim=1)

    def _greedy(self, prompts: tuple[str, ...], length: int) -> list[list[int]]:
        return [self._written(prompt, length) for prompt in prompts]

    def _written(self, prompt: str, length: int) -> list[int]:
        try:
            return self.server.complete(prompt, length)["tokens"]
        except HTTPError:  # the server refuses to send invalid UTF-8, so we ask for what comes before it
            return self._written(prompt, length - 1) if length > 1 else []


def _bits_of(log_probs: Tensor, ids: list[int]) -> float:
    return -log_probs[range(len(ids)), ids].sum().item() / math.log(2)


def _spelled_bits(original: SavedModel, adapted: SavedModel, prompt: str, reply: str) -> tuple[float, float]:
    """The adapted model's bits for `reply` in old tokens alone, and in any spelling.

    The second is an importance sample of one spelling, so on average it is too high and never too low.
    """
    ids, tokenizer = adapted.encode(reply), adapted.tokenizer
    in_old = original.tokenizer.backend_tokenizer.model.tokenize
    parts = [[part.id for part in in_old(token)] for token in tokenizer.convert_ids_to_tokens(ids)]
    old_ids, prompt_ids = [part for some in parts for part in some], adapted.encode(prompt)
    chances, random = adapted.log_probs(prompt_ids, old_ids), np.random.default_rng(old_ids)
    drawn: list[int] = []
    log_prob = 0.0
    for number, some, at in zip(ids, parts, accumulate(map(len, parts), initial=0)):
        odds = chances[at, number] - chances[range(at, at + len(some)), some].sum()
        is_whole = random.random() < odds.sigmoid()
        drawn += [number] if is_whole else some
        log_prob += F.logsigmoid(odds if is_whole else -odds).item() if some != [number] else 0
    of_drawn = chances if drawn == old_ids else adapted.log_probs(prompt_ids, drawn)
    return _bits_of(chances, old_ids), _bits_of(of_drawn, drawn) + log_prob / math.log(2)


def _change(models: tuple[SavedModel, ...], pairs: list[tuple[str, str]], before: Any, after: Any) -> Fields:
    texts = list(map("".join, pairs))
    tokens_before, tokens_after = (sum(len(model.encode(text)) for text in texts) for model in models)
    counted = TextChange(len("".join(texts).encode()), tokens_before, tokens_after)
    return asdict(with_bits(counted, [reply.encode() for _, reply in pairs], np.array(before), np.array(after)))


def _quotes(model: SavedModel, pairs: list[tuple[str, str]], length_of: Callable[[str], int]) -> int:
    pairs, count = sorted(pairs, key=lambda pair: length_of(pair[1])), 0
    for at in range(0, len(pairs), 20):
        prompts, replies = zip(*pairs[at : at + 20])
        written = model.tokenizer.batch_decode(model.greedy(prompts, length_of(replies[-1]) + 2))
        count += sum(text.startswith(reply) for text, reply in zip(written, replies))
    return count


def compare_on(original: SavedModel, adapted: SavedModel, documents: list[str]) -> Fields:
    """The tokens of some passages, the bits of their last sentences, and how many sentences each model quotes."""
    models, pairs, quotes = (original, adapted), to_continue(documents), to_quote(documents)
    before = [original.bits(*pair) for pair in pairs]
    in_old, in_any = zip(*(_spelled_bits(*models, *pair) for pair in pairs))
    counts = [_quotes(model, quotes, lambda reply: len(original.encode(reply))) for model in models]
    return {
        "passages": len(pairs),
        "any_spelling": _change(models, pairs, before, in_any),
        "old_spelling": _change(models, pairs, before, in_old),
        "quotes": dict(zip(("passages", "before", "after"), (len(quotes), *counts))),
    }


def compare_english(original: SavedModel, adapted: SavedModel, text: str) -> Fields:
    models, pairs = (original, adapted), to_continue([text.replace(" . ", ". ")])
    return _change(models, pairs, *([model.bits(*pair) for pair in pairs] for model in models))


def compare_answers(original: SavedModel, adapted: SavedModel) -> Fields:
    old_tokens, as_text = original.tokenizer.get_vocab(), original.tokenizer.convert_tokens_to_string
    changed = [
        {"prompt": chat[-1]["content"], "before": as_text(before), "after": as_text(after)}
        for chat, before, after in zip(ENGLISH_CHATS, original.answers(), adapted.answers())
        if before != after
    ]
    with_new_token = sum(any(token not in old_tokens for token in answer) for answer in adapted.answers())
    return {"prompts": len(ENGLISH_CHATS), "with_new_token": with_new_token, "changed": changed}


def compare_drift(original: SavedModel, adapted: SavedModel, code: str) -> Fields:
    """How many of 48 short samples slip into English, and how many tokens of the others are new."""
    old_tokens, results = original.tokenizer.get_vocab(), {}
    for name, model in {"original": original, "adapted": adapted}.items():
        torch.manual_seed(0)
        samples = model.generate(OPENINGS[code] * 12, 32, min_new_tokens=32, do_sample=True, temperature=0.8, top_k=50)
        stayed = [ids for ids in samples if not ENGLISH_WORD.search(model.tokenizer.decode(ids))]
        tokens = [token for ids in stayed for token in model.tokenizer.convert_ids_to_tokens(ids)]
        results[name] = {
            "samples": len(samples),
            "in_english": len(samples) - len(stayed),
            "tokens": len(tokens),
            "new_tokens": sum(token not in old_tokens for token in tokens),
            "characters": sum(len(model.tokenizer.decode(ids)) for ids in stayed),
        }
    return results


def knowledge_of(model: SavedModel, terms: dict[str, str]) -> Fields:
    """How many of `terms` the model explains and can repeat. Fitting sees no prompt with this wording."""
    explained = model.replies([f"What is {term}?" for term in terms], 32)
    sentence = "Rewrite this sentence in the past tense: The doctor talks about {} with her."
    rewritten = model.replies([sentence.format(term) for term in terms], 16)
    without_term = [answer.lower().replace(term.lower(), "") for term, answer in zip(terms, explained)]
    return {
        "terms": len(terms),
        "tokens": sum(len(model.encode(f" {term}")) for term in terms),
        "on_subject": sum(bool(re.search(pattern, answer)) for pattern, answer in zip(terms.values(), without_term)),
        "repeated": sum(term in answer for term, answer in zip(terms, rewritten)),
        "explanations": dict(zip(terms, explained)),
    }


def _timed_by_llama_cpp(file: Path, prompt: str, length: int, seed: int = 0) -> tuple[str, str]:
    """What llama.cpp samples after `prompt`, and its log. Its server fails if a model writes invalid UTF-8."""
    options = "-no-cnv --no-display-prompt --ctx-size 4096 --ignore-eos --temp 0.8 --top-k 50 --top-p 1 --min-p 0"
    options += f" -n {length} --seed {seed} --threads {torch.get_num_threads()}"
    command = ["llama-completion", "--model", str(file), "--prompt", prompt, *options.split()]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True, errors="replace")
    return done.stdout.removesuffix("\n\n"), done.stderr


def compare_speeds(files: dict[str, Path], articles: list[str], code: str) -> Fields:
    """Each GGUF file reads each article, and continues each opening 16 times for 64 tokens.

    The files take turns, so that a change in the machine's speed hits all of them.
    """
    results: Fields = {name: {"bytes": file.stat().st_size, "read": [], "written": []} for name, file in files.items()}
    for article in articles:
        for name, file in files.items():
            _, log = _timed_by_llama_cpp(file, article, 1)
            [(milliseconds, tokens)] = re.findall(r"prompt eval time = +([\d.]+) ms / +(\d+) tokens", log)
            timed = {"characters": len(article), "tokens": int(tokens), "seconds": float(milliseconds) / 1000}
            results[name]["read"].append(timed)
    for seed, opening in enumerate(OPENINGS[code] * 16):
        for name, file in files.items():
            text, log = _timed_by_llama_cpp(file, opening, 64, seed)
            # The first token comes from reading the prompt, so llama.cpp does not time it with the others.
            [(milliseconds, tokens)] = re.findall(r"eval time = +([\d.]+) ms / +(\d+) runs", log)
            timed = {"characters": len(text), "seconds": 64 * float(milliseconds) / int(tokens) / 1000}
            results[name]["written"].append(timed | {"in_english": bool(ENGLISH_WORD.search(text))})
    return results
