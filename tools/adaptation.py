"""The experiments of nbs/results/adaptation.ipynb.

    python tools/adaptation.py [--again] [EXPERIMENT...]

Each experiment writes its records to nbs/results/records/adaptation, and skips a record that is already there unless
--again is given. SIGBPE_MODELS names the folder that `make models` fills, SIGBPE_LANGUAGES a folder with de.txt,
fi.txt and hi.txt, and SIGBPE_WIKITEXT a folder with the raw WikiText splits. If SIGBPE_KEEP_MODEL names a folder,
`headline` leaves the adapted model there and `generation` uses it, instead of fitting it again. SIGBPE_RECORDS names
another folder for the records.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import Any

import torch
import transformers

import sigbpe
from sigbpe.adaptation.checkpoints import open_checkpoint
from sigbpe.adaptation.fitting import Schedule, fit_rows, schedule_for
from sigbpe.adaptation.model import bits_of, install_rows, working_precision
from sigbpe.adaptation.rows import moved_rows
from sigbpe.adaptation.vocabulary_change import (
    VocabularyChange,
    byte_counts,
    measured_fragments,
    pruned_change,
    spread_out,
    start_token,
    token_change,
    training_windows,
    with_bits,
)
from sigbpe.adapting import adapt_model
from sigbpe.base.storage import write_json
from sigbpe.learn.pruning import without_ids
from sigbpe.text.holdout import hold_out
from sigbpe.text.sampling import fragments
from sigbpe.tokenizer import Tokenizer

RECORDS = Path(os.environ.get("SIGBPE_RECORDS") or Path(__file__).parents[1] / "nbs/results/records/adaptation")
ADDED = 300
CPU = torch.device("cpu")
Fields = dict[str, Any]


def data(variable: str, name: str = "") -> Path:
    if not os.environ.get(variable):
        sys.exit(f"set {variable}; see the top of {Path(__file__).name}")
    return Path(os.environ[variable], name)


def language(code: str) -> str:
    return data("SIGBPE_LANGUAGES", f"{code}.txt").read_text("utf-8")


def english(split: str) -> str:
    return data("SIGBPE_WIKITEXT", f"wiki.{split}.raw").read_text("utf-8")


def german(for_trials: bool = False) -> list[str]:
    """Every fifth stretch of 10,000 characters is for choosing settings. The results use only the others."""
    return [text for k, text in enumerate(fragments([language("de")], 10_000)) if (k % 5 == 0) == for_trials]


def processor() -> str:
    info = Path("/proc/cpuinfo")
    names = [line for line in info.read_text().splitlines() if "model name" in line] if info.exists() else []
    return names[0].partition(":")[2].strip() if names else platform.processor()


def record(name: str, measure: Callable[[], Fields], again: bool) -> None:
    path = RECORDS / f"{name}.json"
    if path.exists() and not again:
        return
    fields = measure()
    machine = {"processor": processor(), "cores": os.cpu_count(), "threads": torch.get_num_threads()}
    versions = {"torch": torch.__version__, "transformers": transformers.__version__}
    RECORDS.mkdir(parents=True, exist_ok=True)
    write_json(path, "sigbpe-adaptation-result", 1, fields | {"machine": machine | versions})
    print(name, json.dumps({key: value for key, value in fields.items() if not isinstance(value, list)}), flush=True)


class Bench:
    """SmolLM2 and one corpus, for several fits that are measured on the same held-out fragments."""

    def __init__(self, texts: list[str], measured_bytes: int) -> None:
        checkpoint = open_checkpoint(data("SIGBPE_MODELS", "smollm2"))
        self.model = checkpoint.load_model(CPU, working_precision(checkpoint, CPU))
        self.rows, self.old = checkpoint.tables, sigbpe.load(checkpoint.folder)
        self.split, self.start = hold_out(texts), start_token(self.model, self.old)
        unchanged = VocabularyChange(self.old, self.old, [])
        self.measured = measured_fragments(self.model, unchanged, self.split.held_out, measured_bytes)
        self.before = bits_of(self.model, self.old.encode_batch(self.measured), self.start)

    def training_tokens(self, tok: Tokenizer) -> int:
        return sum(map(len, tok.encode_batch(self.split.train)))

    @cache  # noqa: B019 (a bench lives as long as the program)
    def extended(self, score: str) -> Tokenizer:
        """`freq` adds ADDED tokens. Another score adds the fewest that make the training text as short."""
        if score == "freq":
            return self.old.extend(self.split.train, ADDED, score)
        target, longest = (
            self.training_tokens(self.extended("freq")),
            self.old.extend(self.split.train, 3 * ADDED, score),
        )
        low, high = self.old.vocab_size, longest.vocab_size
        while low < high:
            middle = (low + high) // 2
            low, high = (
                (low, middle) if self.training_tokens(longest.truncate(middle)) <= target else (middle + 1, high)
            )
        return longest.truncate(low)

    def fit(self, extended: Tokenizer, schedule: Schedule | None, seed: int = 0, untied: bool = False) -> Fields:
        change = pruned_change(self.old, extended, self.split.train, 0, set())
        source = self.rows | ({"output": self.rows["input"]} if untied else {})
        rows, started = moved_rows(source, change.kept, change.parts), time.process_time()
        install_rows(self.model, rows)
        if schedule:
            fit_rows(self.model, training_windows(change, self.split.train, self.start, seed), rows, schedule)
            install_rows(self.model, rows)
        seconds = time.process_time() - started
        after = bits_of(self.model, extended.encode_batch(self.measured), self.start)
        text = with_bits(token_change(change, self.split.held_out), self.measured, self.before, after)
        return {
            "added": len(change.parts),
            "seed": seed,
            "untied": untied,
            "schedule": asdict(schedule) if schedule else None,
            "cpu_seconds": seconds,
            "training_tokens": self.training_tokens(extended),
            "held_out": asdict(text),
            "fragment_bytes": byte_counts(self.measured).tolist(),
            "bits_before": self.before.round(2).tolist(),
            "bits_after": after.round(2).tolist(),
        }


def trials(again: bool) -> None:
    """What each stage adds, on text that the other experiments do not use."""
    bench, usual = cache(lambda: Bench(german(for_trials=True), 12_000)), schedule_for(24)
    variants = {
        "all_stages": (usual, False),
        "mean": (None, False),
        "calibrate": (replace(usual, distillation_steps=0, training_steps=0), False),
        "calibrate_distil": (replace(usual, training_steps=0), False),
        "calibrate_train": (Schedule(usual.calibration_batches, 0, 2 * usual.training_steps), False),
        "shallow": (replace(usual, depth=4, distillation_steps=2 * usual.distillation_steps), False),
        "untied": (usual, True),
    }

    def measure(schedule: Schedule | None, untied: bool) -> Fields:
        return bench().fit(bench().old.extend(bench().split.train, ADDED), schedule, untied=untied)

    for name, (schedule, untied) in variants.items():
        record(f"trial_{name}", partial(measure, schedule, untied), again)


def scores(again: bool) -> None:
    """`freq` against `sigz` at an equal token count."""

    @cache
    def bench(code: str) -> Bench:
        return Bench(german() if code == "de" else [language(code)], 24_000)

    def measure(code: str, score: str, seed: int) -> Fields:
        return {"text": code, "score": score} | bench(code).fit(bench(code).extended(score), schedule_for(15), seed)

    for code, seed, score in product(("de", "fi"), range(3), ("freq", "sigz")):
        record(f"scores_{code}_{score}_{seed}", partial(measure, code, score, seed), again)


def headline(again: bool) -> None:
    """`adapt_model` with its defaults."""

    def measure() -> Fields:
        with tempfile.TemporaryDirectory() as scratch:
            out = os.environ.get("SIGBPE_KEEP_MODEL") or Path(scratch, "adapted")
            report = adapt_model(data("SIGBPE_MODELS", "smollm2"), german(), out, add=ADDED, other=english("test"))
        fields = {name: value for name, value in asdict(report).items() if name not in ("added", "removed", "new_ids")}
        return fields | {"added": len(report.added)}

    record("german", measure, again)


def pruning(again: bool) -> None:
    """SmolLM2 with 16,000 ids, chosen on WikiText's training and validation text, and tried on its test text."""

    def measure() -> Fields:
        folder, size, test = data("SIGBPE_MODELS", "smollm2"), 16_000, english("test")
        old = sigbpe.load(folder)
        with tempfile.TemporaryDirectory() as scratch:
            out, source = Path(scratch, "pruned"), [english("train"), english("valid")]
            report = adapt_model(folder, source, out, remove=old.vocab_size - size, fit_steps=0)
            new = sigbpe.load(out)
            before, after = (open_checkpoint(path).load_model(CPU, torch.float32) for path in (folder, out))
        sentences = (old.encode(sentence + " .") for sentence in test.split(" . ") if len(sentence) > 80)
        only_kept = [ids for ids in sentences if all(number in report.new_ids for number in ids)][:10]
        largest = 0.0
        for ids in only_kept:
            logits = before(torch.tensor([ids])).logits[..., list(report.new_ids)]
            difference = logits - after(torch.tensor([new.encode(old.decode(ids))])).logits
            largest = max(largest, difference.abs().max().item())
        last_dropped = Tokenizer(without_ids(old._vocab, range(size, old.vocab_size)))
        tokenizers = {"original": old, "pruned": new, "last_ids_dropped": last_dropped}
        return {
            "vocab_size": new.vocab_size,
            "parameters_before": before.num_parameters(),
            "parameters_after": after.num_parameters(),
            "tokens": {name: len(tok.encode(test)) for name, tok in tokenizers.items()},
            "compared_positions": sum(map(len, only_kept)),
            "largest_logit_difference": largest,
        }

    record("pruning", measure, again)


def hindi(again: bool) -> None:
    """Llama 3.1's tokenizer with 4,000 more tokens, under its own split and with marks counted as letters."""

    def measure() -> Fields:
        old, split = sigbpe.load(data("SIGBPE_MODELS", "llama3_1")), hold_out([language("hi")])
        tokenizers = {"original": old} | {
            name: old.extend(split.train, 4000, split=name) for name in ("default", "marks")
        }
        return {
            name: {
                "added": tok.vocab_size - old.vocab_size,
                "hindi": sum(map(len, tok.encode_batch(split.held_out))),
                "english": len(tok.encode(english("test"))),
            }
            for name, tok in tokenizers.items()
        }

    record("hindi", measure, again)


def generation(again: bool) -> None:
    """Characters a second, when each model continues the same held-out German prompts by sampling."""

    def measure() -> Fields:
        folder, seconds, characters = data("SIGBPE_MODELS", "smollm2"), [0.0, 0.0], [0, 0]
        prompts = [text[:300].rpartition(" ")[0] for text in spread_out(hold_out(german()).held_out, 40_000)[:8]]
        with tempfile.TemporaryDirectory() as scratch:
            adapted = Path(os.environ.get("SIGBPE_KEEP_MODEL") or Path(scratch, "adapted"))
            if not adapted.exists():
                adapt_model(folder, german(), adapted, add=ADDED)
            models = [transformers.AutoModelForCausalLM.from_pretrained(path) for path in (folder, adapted)]
            tokenizers = [sigbpe.load(path) for path in (folder, adapted)]
        new_tokens = 96
        samples: list[str] = []
        options = {"do_sample": True, "temperature": 0.8, "top_k": 50, "min_new_tokens": new_tokens}
        for model in models:
            model.generate(torch.tensor([[1, 100]]), max_new_tokens=4)  # the first call is slower
        for seed, prompt in enumerate(prompts):
            for k, (model, tok) in enumerate(zip(models, tokenizers)):
                torch.manual_seed(seed)
                ids, started = torch.tensor([tok.encode(prompt)]), time.perf_counter()
                output = model.generate(ids, attention_mask=torch.ones_like(ids), max_new_tokens=new_tokens, **options)
                seconds[k] += time.perf_counter() - started
                samples.append(tok.decode(output[0, ids.shape[1] :]))
                characters[k] += len(samples[-1])
        results = zip(("original", "adapted"), seconds, characters, samples)
        tokens = new_tokens * len(prompts)
        return {name: {"seconds": s, "characters": c, "tokens": tokens, "sample": text} for name, s, c, text in results}

    record("generation", measure, again)


def write_large_checkpoint(folder: Path) -> None:
    """A Llama with Qwen 3's large tokenizer and over 4 GB of constant weights, all in one file."""
    sizes = {"hidden_size": 2048, "intermediate_size": 8192, "num_hidden_layers": 21, "num_attention_heads": 16}
    config = transformers.LlamaConfig(vocab_size=151_936, tie_word_embeddings=False, dtype="bfloat16", **sizes)
    with torch.device("meta"):
        model = transformers.LlamaForCausalLM(config)
    model = model.to(torch.bfloat16).to_empty(device="cpu").requires_grad_(False)
    for weight in model.parameters():
        weight.fill_(0.01)
    model.save_pretrained(folder, max_shard_size="10GB")
    sigbpe.load(data("SIGBPE_MODELS", "qwen3")).export(folder)


# A child inherits its parent's peak, so a small process starts the command and reports on it.
PEAK_OF_COMMAND = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def memory(again: bool) -> None:
    """The peak resident memory of the command, without fitting, on a 4 GB checkpoint."""

    def measure() -> Fields:
        with tempfile.TemporaryDirectory() as scratch:
            source, options = Path(scratch, "large"), ["--add", "2000", "--remove", "20000", "--fit-steps", "0"]
            write_large_checkpoint(source)
            program, corpus = Path(sys.executable).with_name("sigbpe"), data("SIGBPE_LANGUAGES", "de.txt")
            command: list[str | Path] = [program, "adapt", source, corpus, *options, "-o", Path(scratch, "adapted")]
            peak = int(subprocess.check_output([sys.executable, "-c", PEAK_OF_COMMAND, *command]))
            checkpoint = open_checkpoint(source)
        return {
            "options": " ".join(options),
            "checkpoint_bytes": sum(tensor.size for tensor in checkpoint.tensors.values()),
            "vocabulary_bytes": sum(checkpoint.tensors[name].size for name in checkpoint.roles),
            "peak_bytes": peak,
        }

    record("memory", measure, again)


EXPERIMENTS = {job.__name__: job for job in (trials, headline, scores, pruning, hindi, generation, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=f"{', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument("--again", action="store_true", help="replace the records that exist")
    args = parser.parse_args()
    if unknown := set(args.names) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {min(unknown)}")
    for name in args.names or EXPERIMENTS:
        EXPERIMENTS[name](args.again)
