"""The experiments of nbs/results/adaptation.ipynb.

    python tools/adaptation.py [--again] [EXPERIMENT...]

Each experiment writes its records to nbs/results/records/adaptation, and skips a record that is already there unless
--again is given. SIGBPE_MODELS names the folder that `make models` fills, SIGBPE_LANGUAGES a folder with de.txt,
fi.txt, hi.txt and ru.txt, SIGBPE_PARALLEL one with ko.txt, and SIGBPE_WIKITEXT one with the raw WikiText splits. The
Debian package debian-handbook must be installed, and llama.cpp's programs must be on the path. The adapted models
stay in .cache/adapted. SIGBPE_RECORDS names another folder for the records.
"""

import argparse
import os
import platform
import re
import subprocess
import sys
import tempfile
import time
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import asdict
from functools import cache, partial
from itertools import product
from pathlib import Path
from typing import NamedTuple

import torch
import transformers
from adaptation_checks import (
    Fields,
    SavedModel,
    compare_answers,
    compare_bits,
    compare_copying,
    compare_drift,
    compare_in_llama_cpp,
    compare_writing,
    handbook,
    knowledge_of,
)
from adaptation_prompts import RELATED_TERMS, TERMS
from huggingface_hub import snapshot_download

import sigbpe
from sigbpe.adaptation.checkpoints import open_checkpoint
from sigbpe.adaptation.fitting import default_steps
from sigbpe.adaptation.report import Adaptation
from sigbpe.adaptation.vocabulary_change import byte_counts
from sigbpe.adapting import adapt_model
from sigbpe.base.storage import write_json
from sigbpe.learn.pruning import without_ids
from sigbpe.text.holdout import hold_out
from sigbpe.text.sampling import fragments
from sigbpe.tokenizer import Tokenizer

ROOT = Path(__file__).parents[1]
RECORDS = Path(os.environ.get("SIGBPE_RECORDS") or ROOT / "nbs/results/records/adaptation")
ADAPTED = ROOT / ".cache/adapted"
CPU = torch.device("cpu")


def data(variable: str, name: str = "") -> Path:
    if not os.environ.get(variable):
        sys.exit(f"set {variable}; see the top of {Path(__file__).name}")
    return Path(os.environ[variable], name)


def corpus(code: str) -> Path:
    return data("SIGBPE_PARALLEL" if code == "ko" else "SIGBPE_LANGUAGES", f"{code}.txt")


def language(code: str) -> str:
    return corpus(code).read_text("utf-8")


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
    facts = dict(re.findall(r"^(.+?)\s*: (.+)$", info.read_text(), re.MULTILINE)) if info.exists() else {}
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


def measured(model: SavedModel, texts: list[str], size: int) -> list[str]:
    """About `size` bytes from all over `texts`, in fragments that take the original model about 600 tokens each."""
    some = "".join(texts)[:100_000]
    cut = list(fragments(texts, 600 * len(some) // len(model.encode(some))))
    cut = [text for text in cut if len(model.encode(text)) < 1000]
    count = min(len(cut), round(size / byte_counts(cut).mean()))
    return [cut[k * len(cut) // count] for k in range(count)]


def held_out_tokens(tok: Tokenizer, code: str) -> int:
    return sum(map(len, tok.encode_batch(hold_out([language(code)]).held_out)))


class Case(NamedTuple):
    """One run of `sigbpe adapt`, with its defaults for all that is not named."""

    model: str
    language: str
    add: int
    flags: tuple[str, ...] = ()


CASES = {
    "russian": Case("smollm2", "ru", 2000),
    "german": Case("smollm2", "de", 300),
    "korean": Case("smollm2", "ko", 1000),
    "finnish": Case("gpt2", "fi", 1000),
    "german_tied": Case("smollm2", "de", 300, ("--keep-tied",)),
    "russian_removed": Case("smollm2", "ru", 2000, ("--remove", "20000")),
}


def run_case(name: str) -> Fields:
    """The command as a user runs it, timed from start to end."""
    case, program = CASES[name], Path(sys.executable).with_name("sigbpe")
    inputs, started = [model_folder(case.model), corpus(case.language)], time.perf_counter()
    ADAPTED.mkdir(parents=True, exist_ok=True)
    subprocess.run([program, "adapt", *inputs, "--add", str(case.add), *case.flags, "-o", ADAPTED / name], check=True)
    seconds, report = time.perf_counter() - started, asdict(Adaptation.load(ADAPTED / name))
    fields = {key: value for key, value in report.items() if key not in ("added", "removed", "new_ids", "files")}
    return {"case": case._asdict(), "seconds": seconds, "report": fields}


def check_case(name: str, again: bool) -> Fields:
    """What the saved model of a case does, on prompts and texts that the command was not given."""
    record(f"run_{name}", partial(run_case, name), again or not (ADAPTED / name).exists())
    case, adapted = CASES[name], SavedModel(ADAPTED / name)
    before, old, split = (
        original(case.model),
        sigbpe.load(model_folder(case.model)),
        hold_out([language(case.language)]),
    )
    texts = {
        "held_out": measured(before, split.held_out, 40_000),
        "english": measured(before, [english("test")], 40_000),
    }
    if (elsewhere := handbook(case.language)) and not case.flags:
        texts["other_source"] = measured(before, [elsewhere], 20_000)
    tokenizers = {
        "original": old,
        "unchecked": old.extend(split.train, case.add),
        "adapted": sigbpe.load(ADAPTED / name),
    }
    return {
        "tokens": {label: held_out_tokens(tok, case.language) for label, tok in tokenizers.items()},
        "bits": {label: compare_bits(before, adapted, some) for label, some in texts.items()},
        "copying": compare_copying(before, adapted, texts["held_out"]),
        "answers": compare_answers(before, adapted) if before.tokenizer.chat_template else None,
        "writing": None if case.flags else compare_writing(before, adapted, case.language),
        "drift": None if case.flags else compare_drift(before, adapted, case.language),
    }


def checked_case(name: str, again: bool) -> None:
    record(f"check_{name}", partial(check_case, name, again), again)


def mixed(again: bool) -> None:
    """The Russian case with the first half of the handbook added to its text, and tried on the second half."""

    def measure() -> Fields:
        record("run_russian", partial(run_case, "russian"), not (ADAPTED / "russian").exists())
        before, novels, manual = original("smollm2"), hold_out([language("ru")]), handbook("ru")
        middle = manual.index("\n", len(manual) // 2)
        adapt_model(model_folder("smollm2"), [*novels.train, manual[:middle]], ADAPTED / "mixed", CASES["russian"].add)
        texts = {
            "held_out": measured(before, novels.held_out, 40_000),
            "other_source": measured(before, [manual[middle:]], 20_000),
        }
        fields: Fields = {"added_bytes": len(manual[:middle].encode())}
        for name in ("russian", "mixed"):
            adapted = SavedModel(ADAPTED / name)
            fields[name] = {"bits": {label: compare_bits(before, adapted, some) for label, some in texts.items()}}
        return fields

    record("mixed", measure, again)


def llama_cpp(again: bool) -> None:
    """The Russian case with --gguf, and the speed of both files in llama.cpp."""

    def measure() -> Fields:
        source, out = data("SIGBPE_MODELS", "smollm2_gguf/Q4_1.gguf"), ADAPTED / "russian_gguf"
        ADAPTED.mkdir(parents=True, exist_ok=True)
        adapt_model(model_folder("smollm2"), corpus("ru"), out, CASES["russian"].add, gguf=source)
        files = {"original": source, "adapted": out / "model.gguf"}
        return compare_in_llama_cpp(files, "ru")

    record("llama_cpp", measure, again)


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
        answers = compare_answers(models["original"], models["fitted"])
        return fields | {"added": len(report.added), "settings": report.settings, "answers": answers}

    record("words", measure, again)


def equally_short(old: Tokenizer, texts: list[str], added_by_freq: int) -> int:
    """The fewest tokens that `sigz` must add to make `texts` as short as `freq` does."""

    def length(tok: Tokenizer) -> int:
        return sum(map(len, tok.encode_batch(texts)))

    target, longest = length(old.extend(texts, added_by_freq, "freq")), old.extend(texts, 3 * added_by_freq, "sigz")
    sizes = range(3 * added_by_freq + 1)
    return bisect_left(sizes, True, key=lambda added: length(longest.truncate(old.vocab_size + added)) <= target)


def scores(code: str, again: bool) -> None:
    """`freq` against `sigz` at an equal token count. Both get the default fit of 300 tokens, and the same seeds."""
    original_bits = cache(lambda text: original("smollm2").bits(text))

    def measure(score: str, seed: int) -> Fields:
        folder, split, before = model_folder("smollm2"), hold_out([language(code)]), original("smollm2")
        added = 300 if score == "freq" else equally_short(sigbpe.load(folder), split.train, 300)
        some, steps = measured(before, split.held_out, 30_000), default_steps(300)
        with tempfile.TemporaryDirectory() as scratch:
            out = Path(scratch, "adapted")
            report = adapt_model(folder, corpus(code), out, added, 0, score, steps, seed=seed, measure_bytes=1000)
            adapted = SavedModel(out)
            return {
                **{"text": code, "score": score, "seed": seed, "added": added, "fit_steps": steps},
                "precision": report.settings["precision"],
                "token_change": report.held_out.token_change,
                "fragment_bytes": byte_counts(some).tolist(),
                "bits_before": [round(original_bits(text), 2) for text in some],
                "bits_after": [round(adapted.bits(text), 2) for text in some],
            }

    for seed, score in product(range(4), ("freq", "sigz")):
        record(f"scores_{code}_{score}_{seed}", partial(measure, score, seed), again)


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


EXPERIMENTS: dict[str, Callable[[bool], None]] = {name: partial(checked_case, name) for name in CASES}
EXPERIMENTS |= {f"scores_{code}": partial(scores, code) for code in ("de", "fi")}
EXPERIMENTS |= {job.__name__: job for job in (mixed, llama_cpp, words, pruning, hindi, memory)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", metavar="EXPERIMENT", help=f"{', '.join(EXPERIMENTS)} (default: all)")
    parser.add_argument("--again", action="store_true", help="replace the records that exist")
    args = parser.parse_args()
    if unknown := set(args.names) - set(EXPERIMENTS):
        parser.error(f"no experiment is called {min(unknown)}")
    for name in args.names or EXPERIMENTS:
        EXPERIMENTS[name](args.again)
