"""The experiments of nbs/results/adaptation.ipynb.

    python tools/adaptation.py [--again] [EXPERIMENT...]

Each experiment writes its records to nbs/results/records/adaptation, and skips a record that is already there unless
--again is given. SIGBPE_MODELS names the folder that `make models` fills, SIGBPE_LANGUAGES a folder with de.txt,
fi.txt, hi.txt and ru.txt, SIGBPE_PARALLEL one with ko.txt, SIGBPE_WIKITEXT one with the raw WikiText splits, and
NLTK_DATA one with NLTK's wmt15_eval, europarl_raw and udhr2. The Debian package debian-handbook must be installed,
and llama.cpp's programs must be on the path. The adapted models stay in .cache/adapted.
"""

import argparse
import os
import platform
import re
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from dataclasses import asdict
from functools import cache, partial
from pathlib import Path
from typing import NamedTuple

import torch
import transformers
from huggingface_hub import snapshot_download

import sigbpe
from sigbpe.adaptation.adapt import adapt_model
from sigbpe.adaptation.checkpoints import open_checkpoint
from sigbpe.adaptation.report import Adaptation
from sigbpe.base.storage import write_json
from sigbpe.learn.pruning import without_ids
from sigbpe.text.sampling import hold_out
from sigbpe.tokenizer import Tokenizer, vocabulary_of
from tools.adaptation_checks import (
    Fields,
    SavedModel,
    ServedModel,
    compare_answers,
    compare_drift,
    compare_english,
    compare_on,
    compare_speeds,
    knowledge_of,
)
from tools.adaptation_prompts import RELATED_TERMS, TERMS
from tools.adaptation_texts import closed_up, data, other_kinds, russian_news
from tools.llama_server import llama_server

ROOT = Path(__file__).parents[1]
RECORDS = ROOT / "nbs/results/records/adaptation"
ADAPTED = ROOT / ".cache/adapted"
CPU = torch.device("cpu")


def corpus(code: str) -> Path:
    return data("SIGBPE_PARALLEL" if code == "ko" else "SIGBPE_LANGUAGES", f"{code}.txt")


def language(code: str) -> str:
    return corpus(code).read_text("utf-8")


def held_out(code: str) -> list[str]:
    texts = hold_out([language(code)]).held_out
    return list(map(closed_up, texts)) if code == "fi" else texts


def english(split: str) -> str:
    return data("SIGBPE_WIKITEXT", f"wiki.{split}.raw").read_text("utf-8")


def model_folder(name: str) -> Path:
    if name == "gpt2":
        files = ["config.json", "generation_config.json", "model.safetensors", "tokenizer*.json"]
        return Path(snapshot_download("openai-community/gpt2", allow_patterns=files))
    return data("SIGBPE_MODELS", name)


def processor() -> str:
    """The processor's name and family. Virtual machines give one name to processors of very different speeds."""
    info = Path("/proc/cpuinfo")
    facts = dict(re.findall(r"^(.+?)\s*: (.+)$", info.read_text("utf-8"), re.MULTILINE)) if info.exists() else {}
    if "model name" in facts and "cpu family" in facts:
        return f"{facts['model name']} (family {facts['cpu family']})"
    return platform.processor()


def record(name: str, measure: Callable[[], Fields], again: bool) -> None:
    path = RECORDS / f"{name}.json"
    if path.exists() and not again:
        return
    fields = measure()
    machine = {"processor": processor(), "cores": os.cpu_count(), "threads": torch.get_num_threads()}
    versions = {"torch": torch.__version__, "transformers": transformers.__version__}
    RECORDS.mkdir(parents=True, exist_ok=True)
    write_json(path, "sigbpe-adaptation-result", 1, fields | {"machine": machine | versions})
    print(f"recorded {name}", flush=True)


@cache
def original(name: str) -> SavedModel:
    return SavedModel(model_folder(name))


def original_gguf() -> Path:
    return data("SIGBPE_MODELS", "smollm2_gguf/Q4_1.gguf")


class Case(NamedTuple):
    """One run of `sigbpe adapt`, with its defaults for all that is not named."""

    model: str
    language: str
    add: int
    flags: tuple[str, ...] = ()


CASES = {
    "russian": Case("smollm2", "ru", 2000),
    "german": Case("smollm2", "de", 2000),
    "korean": Case("smollm2", "ko", 1000),
    "finnish": Case("gpt2", "fi", 1000),
    "russian_writing": Case("smollm2", "ru", 2000, ("--write-new-tokens",)),
    "russian_tied": Case("smollm2", "ru", 2000, ("--keep-tied",)),
    "removed": Case("smollm2", "ru", 0, ("--remove", "20000")),
}


def run_case(name: str, again: bool) -> None:
    """The command as a user runs it, timed from start to end. `--gguf` only adds a file to its output."""

    def measure() -> Fields:
        case, program = CASES[name], Path(sys.executable).with_name("sigbpe")
        command = [program, "adapt", model_folder(case.model), corpus(case.language), "--add", str(case.add)]
        command += [*case.flags, "-o", ADAPTED / name, *(["--gguf", original_gguf()] * (case.model == "smollm2"))]
        shutil.rmtree(ADAPTED / name, ignore_errors=True)
        ADAPTED.mkdir(parents=True, exist_ok=True)
        started = time.perf_counter()
        status = subprocess.run(list(map(str, command)), check=False).returncode
        seconds, report = time.perf_counter() - started, asdict(Adaptation.load(ADAPTED / name))
        fields = {key: value for key, value in report.items() if key not in ("added", "removed", "new_ids", "files")}
        return {"case": case._asdict(), "seconds": seconds, "exit_status": status, "report": fields}

    record(f"run_{name}", measure, again)


def adapted_folder(name: str) -> Path:
    run_case(name, again=not (ADAPTED / name).exists())
    return ADAPTED / name


def check_case(name: str, again: bool) -> None:
    """What the saved model of a case does, on prompts and texts that the command was not given."""

    def measure() -> Fields:
        case, after = CASES[name], SavedModel(adapted_folder(name))
        before, texts = original(case.model), {"held out": held_out(case.language)}
        texts = texts | other_kinds(case.language) if case.add else {}
        return {
            "texts": {kind: compare_on(before, after, documents) for kind, documents in texts.items()},
            "english": compare_english(before, after, english("test")),
            "answers": compare_answers(before, after) if before.tokenizer.chat_template else None,
            "drift": compare_drift(before, after, case.language) if case.add else None,
        }

    record(f"check_{name}", measure, again)


def llama_cpp(name: str, again: bool) -> None:
    """The checks of a case again, with the GGUF files of the two models in llama.cpp."""

    def measure() -> Fields:
        folder, texts = adapted_folder(name), other_kinds(CASES[name].language)
        serving = partial(llama_server, threads=torch.get_num_threads(), more_options="--embeddings --pooling none")
        with serving(original_gguf()) as old_server, serving(folder / "model.gguf") as new_server:
            before = ServedModel(model_folder("smollm2"), original_gguf(), old_server)
            after = ServedModel(folder, folder / "model.gguf", new_server)
            compared = {kind: compare_on(before, after, documents) for kind, documents in texts.items()}
            return {"texts": compared, "answers": compare_answers(before, after)}

    record(f"llama_cpp_{name}", measure, again)


def speeds(again: bool) -> None:
    """How fast llama.cpp reads the first 3,000 characters of eight news articles, and how fast it writes Russian."""

    def measure() -> Fields:
        files = {name: adapted_folder(name) / "model.gguf" for name in ("russian", "russian_writing")}
        articles = [text[:3000] for text in russian_news() if len(text) >= 3000][:8]
        return compare_speeds({"original": original_gguf()} | files, articles, "ru")

    record("speeds", measure, again)


def words(again: bool) -> None:
    """Fifty medical terms as listed words. The text is from Wikipedia, and has none of them."""

    def measure() -> Fields:
        folder, text, fields = model_folder("smollm2"), english("valid")[:400_000], {}
        ADAPTED.mkdir(parents=True, exist_ok=True)
        adapt_model(folder, text, ADAPTED / "words_unfitted", words=list(TERMS), fit_steps=0)
        report = adapt_model(folder, text, ADAPTED / "words", words=list(TERMS))
        models = {"original": original("smollm2")}
        models |= {"unfitted": SavedModel(ADAPTED / "words_unfitted"), "fitted": SavedModel(ADAPTED / "words")}
        for name, model in models.items():
            fields[name] = {"listed": knowledge_of(model, TERMS), "related": knowledge_of(model, RELATED_TERMS)}
        fields["answers"] = compare_answers(models["original"], models["fitted"])
        return fields | {"added": len(report.added), "settings": report.settings, "warnings": report.warnings}

    record("words", measure, again)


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
        last_dropped = Tokenizer(without_ids(vocabulary_of(old), range(size, old.vocab_size)))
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
    sigbpe.load(data("SIGBPE_MODELS", "qwen3")).export(folder, force=True)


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


EXPERIMENTS: dict[str, Callable[[bool], None]] = {f"run_{name}": partial(run_case, name) for name in CASES}
EXPERIMENTS |= {f"check_{name}": partial(check_case, name) for name in CASES if name != "russian_tied"}
EXPERIMENTS |= {f"llama_cpp_{name}": partial(llama_cpp, name) for name in ("russian", "german")}
EXPERIMENTS |= {job.__name__: job for job in (speeds, words, pruning, hindi, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=f"{', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument("--again", action="store_true", help="replace the records that exist")
    args = parser.parse_args()
    if unknown := set(args.names) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {min(unknown)}")
    for name in args.names or EXPERIMENTS:
        EXPERIMENTS[name](args.again)
