"""Try a saved model as its user would, through plain transformers and none of the code that adapted it."""

import html
import math
import re
import subprocess
import sys
import time
from dataclasses import asdict
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
import transformers
from adaptation_prompts import ENGLISH_CHATS, OPENINGS

from sigbpe.adaptation.report import TextChange
from sigbpe.adaptation.vocabulary_change import byte_counts, with_bits

Fields = dict[str, Any]
HANDBOOK = Path("/usr/share/doc/debian-handbook/html")
ENGLISH_WORD = re.compile(r"\b(the|and|of|to|is)\b")
SAMPLING: Fields = {"do_sample": True, "temperature": 0.8, "top_k": 50}


class SavedModel:
    """A checkpoint, in 32 bits. Its results are remembered, because several experiments share an original."""

    def __init__(self, folder: Path) -> None:
        self.tokenizer = transformers.AutoTokenizer.from_pretrained(folder, padding_side="left")
        self.model = transformers.AutoModelForCausalLM.from_pretrained(folder, dtype=torch.float32)
        self.model.requires_grad_(False)
        self.bits, self.answers = cache(self._bits), cache(self._answers)

    def encode(self, text: str) -> list[int]:
        return self.tokenizer.encode(text, add_special_tokens=False, verbose=False)

    def _bits(self, text: str) -> float:
        ids = torch.tensor([[self.model.config.bos_token_id, *self.encode(text)]])
        return self.model(ids, labels=ids).loss.item() * (ids.shape[1] - 1) / math.log(2)

    def _answers(self, chats: list[list[dict[str, str]]] = ENGLISH_CHATS, length: int = 24) -> list[list[str]]:
        """The first greedy tokens of the answer to each of `chats`, up to the end token."""
        texts = self.tokenizer.apply_chat_template(chats, add_generation_prompt=True, tokenize=False)
        inputs = self.tokenizer(texts, add_special_tokens=False, padding=True, return_tensors="pt")
        output = self.model.generate(**inputs, max_new_tokens=length, do_sample=False)
        written = output[:, inputs["input_ids"].shape[1] :]
        end, answers = self.tokenizer.eos_token, map(self.tokenizer.convert_ids_to_tokens, written.tolist())
        return [tokens[: tokens.index(end) + 1] if end in tokens else tokens for tokens in answers]

    def replies(self, messages: list[str], length: int) -> list[str]:
        answers = self._answers([[{"role": "user", "content": message}] for message in messages], length)
        return [self.tokenizer.convert_tokens_to_string(tokens) for tokens in answers]

    def write(self, openings: list[str], length: int, seed: int) -> tuple[list[list[int]], float]:
        """A sampled continuation of exactly `length` tokens for each opening, and the seconds that they took."""
        torch.manual_seed(seed)
        self.tokenizer.pad_token = self.tokenizer.convert_ids_to_tokens(self.model.config.eos_token_id)
        inputs = self.tokenizer(openings, add_special_tokens=False, padding=True, return_tensors="pt")
        options = {"min_new_tokens": length, "max_new_tokens": length, "pad_token_id": self.tokenizer.pad_token_id}
        started = time.perf_counter()
        output = self.model.generate(**inputs, **options, **SAMPLING)
        return output[:, inputs["input_ids"].shape[1] :].tolist(), time.perf_counter() - started


def compare_bits(original: SavedModel, adapted: SavedModel, fragments: list[str]) -> Fields:
    models = (original, adapted)
    tokens_before, tokens_after = (sum(len(model.encode(text)) for text in fragments) for model in models)
    before, after = (np.array([model.bits(text) for text in fragments]) for model in models)
    counted = TextChange(int(byte_counts(fragments).sum()), tokens_before, tokens_after)
    return asdict(with_bits(counted, fragments, before, after))


def compare_copying(original: SavedModel, adapted: SavedModel, fragments: list[str]) -> Fields:
    """The bits per byte of a short passage when it follows itself, so that the model has only to repeat it."""
    passages = [" " + " ".join(text[:120].split()[1:-1]) for text in fragments[:20]]
    size = int(byte_counts(passages).sum())
    return {
        name: sum(model.bits(2 * passage) - model.bits(passage) for passage in passages) / size
        for name, model in {"original": original, "adapted": adapted}.items()
    }


def compare_answers(original: SavedModel, adapted: SavedModel) -> Fields:
    old_tokens, as_text = original.tokenizer.get_vocab(), original.tokenizer.convert_tokens_to_string
    changed = [
        {"prompt": chat[-1]["content"], "before": as_text(before), "after": as_text(after)}
        for chat, before, after in zip(ENGLISH_CHATS, original.answers(), adapted.answers())
        if before != after
    ]
    with_new_token = sum(any(token not in old_tokens for token in answer) for answer in adapted.answers())
    return {"prompts": len(ENGLISH_CHATS), "with_new_token": with_new_token, "changed": changed}


def compare_writing(original: SavedModel, adapted: SavedModel, code: str) -> Fields:
    """Each model continues each opening twice. They take turns, so that a change in the machine's speed hits both."""
    models, old_tokens = {"original": original, "adapted": adapted}, original.tokenizer.get_vocab()
    results: Fields = {name: {"seconds": 0.0, "tokens": 0, "new_tokens": 0, "samples": []} for name in models}
    for model in models.values():
        model.write(["The"], 4, seed=0)  # the first call is slower
    for seed, opening in enumerate(OPENINGS[code] * 2):
        for name, model in models.items():
            [ids], seconds = model.write([opening], 64, seed)
            result = results[name]
            result["seconds"] += seconds
            result["tokens"] += len(ids)
            result["new_tokens"] += sum(t not in old_tokens for t in model.tokenizer.convert_ids_to_tokens(ids))
            result["samples"].append([opening, model.tokenizer.decode(ids)])
    return results


def compare_drift(original: SavedModel, adapted: SavedModel, code: str) -> Fields:
    """How many of 48 short samples slip into English, and how many tokens of the others are new."""
    old_tokens, results = original.tokenizer.get_vocab(), {}
    for name, model in {"original": original, "adapted": adapted}.items():
        samples, _ = model.write(OPENINGS[code] * 12, 32, seed=0)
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


def handbook(code: str) -> str:
    """The translated paragraphs of The Debian Administrator's Handbook. Empty if it lacks the language."""
    if not HANDBOOK.is_dir():
        sys.exit("the text from another source is missing: apt-get install debian-handbook")

    def paragraphs(pattern: str) -> list[str]:
        pages = "".join(path.read_text("utf-8") for path in sorted(HANDBOOK.glob(f"{pattern}/*.html")))
        found = re.findall(r'<div class="para">(.*?)</div>', pages, re.DOTALL)
        return [" ".join(html.unescape(re.sub("<[^>]*>", "", text)).split()) for text in found]

    def is_translated(text: str) -> bool:
        return text not in english and len(text) > 100 and not ENGLISH_WORD.search(text)

    english = set(paragraphs("en-US"))
    return "\n".join(filter(is_translated, dict.fromkeys(paragraphs(f"{code}-*"))))


def knowledge_of(model: SavedModel, terms: dict[str, str]) -> Fields:
    """How many of `terms` the model explains and can repeat. No lesson of fitting has the wording of these prompts."""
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


def written_by_llama_cpp(file: Path, opening: str, seed: int) -> Fields:
    """64 sampled tokens. llama.cpp's server would not do, because it fails if a model writes invalid UTF-8."""
    options = "-no-cnv --no-display-prompt --ctx-size 512 -n 64 --ignore-eos --temp 0.8 --top-k 50 --top-p 1 --min-p 0"
    options += f" --seed {seed} --threads {torch.get_num_threads()}"
    command = ["llama-completion", "--model", str(file), "--prompt", opening, *options.split()]
    done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, check=True, errors="replace")
    [(milliseconds, tokens)] = re.findall(r"eval time = +([\d.]+) ms / +(\d+) runs", done.stderr)
    # The first token comes from reading the prompt, so llama.cpp does not time it with the others.
    return {"text": done.stdout.removesuffix("\n\n"), "seconds": 64 * float(milliseconds) / int(tokens) / 1000}


def compare_in_llama_cpp(files: dict[str, Path], code: str) -> Fields:
    """Each GGUF file continues each opening 16 times. They take turns, as in `compare_writing`."""
    results: Fields = {name: {"bytes": file.stat().st_size, "samples": []} for name, file in files.items()}
    for seed, opening in enumerate(OPENINGS[code] * 16):
        for name, file in files.items():
            sample = written_by_llama_cpp(file, opening, seed)
            results[name]["samples"].append(sample | {"in_english": bool(ENGLISH_WORD.search(sample["text"]))})
    return results
