"""Other programs that run an export. Each function takes exported folders and texts, and gives each folder's ids."""

import json
import subprocess

import tiktoken
import tiktoken.load


def in_transformers(folders, texts):
    from transformers import AutoTokenizer

    return [AutoTokenizer.from_pretrained(folder)(texts)["input_ids"] for folder in folders]


def in_tiktoken(folders, texts):
    """The rank file of the folder `x` is `x.tiktoken`."""

    def opened(path):
        settings = json.loads(path.with_suffix(".tiktoken.json").read_bytes())
        return tiktoken.Encoding(path.stem, mergeable_ranks=tiktoken.load.load_tiktoken_bpe(str(path)), **settings)

    encodings = [opened(folder.with_suffix(".tiktoken")) for folder in folders]
    return [[encoding.encode(text, allowed_special="all") for text in texts] for encoding in encodings]


def in_gigatoken(folders, texts):
    import gigatoken

    return [gigatoken.Tokenizer(str(folder / "tokenizer.json")).encode_batch(texts).to_list() for folder in folders]


def in_snaptokens(folders, texts):
    import snaptokens

    opened = [snaptokens.Tokenizer.from_file(str(folder / "tokenizer.json")) for folder in folders]
    return [[theirs.encode(text).ids for text in texts] for theirs in opened]


def in_tokenizers_1(folders, texts, under_tokenizers_1):
    (job := folders[0].with_suffix(".job")).write_text(json.dumps([list(map(str, folders)), texts]), "utf-8")
    return under_tokenizers_1(
        f"""
        folders, texts = json.load(open({str(job)!r}, "rb"))
        opened = [tokenizers.Tokenizer.from_file(f"{{folder}}/tokenizer.json").compile() for folder in folders]
        print(json.dumps([[theirs.encode(text).ids for text in texts] for theirs in opened]))
        """
    )


_JAVASCRIPT = """
import { readFileSync } from "node:fs";
const [library, folders, texts] = JSON.parse(readFileSync(0, "utf8"));
const { PreTrainedTokenizer } = await import(library);
const read = (path) => JSON.parse(readFileSync(path, "utf8"));
const open = (at) => new PreTrainedTokenizer(read(`${at}/tokenizer.json`), read(`${at}/tokenizer_config.json`));
console.log(JSON.stringify(folders.map(open).map((theirs) => texts.map((text) => theirs.encode(text)))));
"""


def in_transformers_js(folders, texts, models):
    library = (models / "transformers_js" / "transformers.mjs").resolve().as_uri()
    job = json.dumps([library, list(map(str, folders)), texts])
    command = ["node", "--input-type=module", "-e", _JAVASCRIPT]
    done = subprocess.run(command, input=job, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr[-1000:]
    return json.loads(done.stdout)


def in_llama_cpp(file, text):
    """The ids of one text, from an exported GGUF file."""
    command = ["llama-tokenize", "--model", file, "--stdin", "--ids", "--no-escape"]
    done = subprocess.run(command, input=text.encode(), capture_output=True)
    assert done.returncode == 0, done.stderr[-1000:]
    return json.loads(done.stdout)
