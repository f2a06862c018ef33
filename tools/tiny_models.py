"""Build a tiny random model of any family that transformers knows, adapt it, and judge the result independently."""

import tempfile
import warnings
from functools import cache
from pathlib import Path
from typing import Any

import torch
import transformers
from safetensors import safe_open

import sigbpe

SIZE, END = 600, 599
ADDED, REMOVED = 20, 100
MOST_PARAMETERS = 20_000_000
Settings = dict[str, Any]

# The value for each size, and the names under which the families state it.
SMALL = {
    32: "hidden_size n_embd d_model dim embed_dim emb_dim embedding_size word_embed_proj_dim lru_width out_hidden_size "
    "attention_hidden_size",
    48: "intermediate_size ffn_dim n_inner dff d_inner decoder_ffn_dim encoder_ffn_dim ffn_hidden_size dim_ff "
    "moe_intermediate_size shared_expert_intermediate_size shared_intermediate_size intermediate_size_mlp "
    "dense_intermediate_size expert_ffn_hidden_size moe_shared_expert_intermediate_size",
    2: "num_attention_heads n_head n_heads num_heads num_key_value_heads decoder_attention_heads attention_heads "
    "encoder_attention_heads num_experts_per_tok moe_topk moe_k linear_num_key_heads linear_num_value_heads "
    "index_n_heads depth num_global_key_value_heads linear_num_heads mamba_num_heads",
    4: "num_hidden_layers n_layer n_layers num_layers decoder_layers encoder_layers num_experts num_local_experts "
    "n_routed_experts moe_num_experts",
    16: "head_dim v_head_dim kv_lora_rank q_lora_rank global_head_dim linear_key_head_dim linear_value_head_dim "
    "index_head_dim qk_head_dim linear_head_dim mamba_head_dim",
    8: "rotary_dim qk_rope_head_dim qk_nope_head_dim mamba_d_state state_size ssm_state_size "
    "mamba_chunk_size chunk_size",
    1: "n_group topk_group n_groups mamba_n_groups",
    0: "num_kv_shared_layers hidden_size_per_layer_input",
    SIZE: "vocab_size unpadded_vocab_size",
}
SMALL_VALUES = {name: value for value, names in SMALL.items() for name in names.split()}

# What the general rules get wrong for a family. The settings go into the part of its configuration that is for text.
MAMBA = {"mamba_n_heads": 4, "mamba_d_head": 16}
INDEXER = {"indexer_n_heads": 2, "indexer_kv_heads": 1, "indexer_head_dim": 16, "indexer_budget": 8}
INDEXER |= {"indexer_compress_ratio": 2}
ADJUSTED: dict[str, Settings] = {
    "bamba": MAMBA | {"attn_layer_indices": [1]},
    "deepseek_v2": {"num_experts_per_tok": 2},
    "dots1": {"n_routed_experts": 4, "n_shared_experts": 1, "num_experts_per_tok": 2},
    "falcon_h1": {"mamba_d_ssm": 64, "lm_head_multiplier": 0.25, "embedding_multiplier": 3.0} | MAMBA,
    "granitemoehybrid": MAMBA | {"layer_types": ["linear_attention", "full_attention"] * 2},
    "hrm_text": {"num_layers_per_stack": 2, "H_cycles": 1, "L_cycles": 1},
    "hunyuan_v1_dense": {"head_dim": 16},
    "hunyuan_v1_moe": {"head_dim": 16},
    "jamba": {"attn_layer_period": 2, "attn_layer_offset": 1},
    "kimi_linear": {"num_experts_per_token": 2},
    "lfm2_moe": {"layer_types": ["conv", "full_attention"] * 2},
    "mamba2": {"num_heads": 4},
    "mimo_v2_flash": {"num_attention_heads": 4},
    "ministral": {"head_dim": 16},
    "nemotron": {"num_key_value_heads": 2},
    "qwen4_exp": INDEXER,
    "qwen4_exp_text": INDEXER,
    "xlnet": {"d_head": 16},
    "zamba": {"attention_hidden_size": 64, "attention_head_dim": 32},
    "zaya": {"num_experts_per_tok": 1},
}
if transformers.__version__.startswith("4."):  # these families have no default for their rotary embedding there
    ADJUSTED["mllama"] = {"rope_scaling": {"rope_type": "default"}}
    ADJUSTED["qwen3_vl"] = {"rope_scaling": {"rope_type": "default", "mrope_section": [4, 2, 2]}}


def shrunk(settings: Settings) -> Settings:
    """A configuration with every size made small, and every token id inside the tiny vocabulary."""
    layers = next((settings[key] for key in ("num_hidden_layers", "n_layer", "num_layers") if key in settings), None)
    small = dict(settings)
    for key, value in settings.items():
        if key == "per_layer_config":
            del small[key]
        elif key == "head_dim" and "qk_rope_head_dim" in settings:
            small[key] = SMALL_VALUES["qk_rope_head_dim"]
        elif isinstance(value, dict) and key != "id2label":
            small[key] = shrunk(value)
        elif key in SMALL_VALUES and type(value) is int:
            small[key] = SMALL_VALUES[key] if value else 0
        elif key == "pad_token_id":
            small[key] = 1
        elif key in ("bos_token_id", "eos_token_id"):
            small[key] = END
        elif str(key).endswith(("_token_id", "_token_index")) and type(value) is int:
            small[key] = 500 + value % 90
        elif isinstance(value, list) and len(value) == layers:
            kinds = [kind for k, kind in enumerate(value) if kind not in value[:k]]
            small[key] = [kinds[k % len(kinds)] for k in range(-4, 0)]
    return small


def loader(family: str) -> Any:
    reads_images = transformers.CONFIG_MAPPING[family] in transformers.MODEL_FOR_IMAGE_TEXT_TO_TEXT_MAPPING
    return transformers.AutoModelForImageTextToText if reads_images else transformers.AutoModelForCausalLM


@cache
def tiny_tokenizer() -> sigbpe.Tokenizer:
    return sigbpe.train(sigbpe.sample_text()[-60_000:], SIZE, split="qwen2", special_tokens=["<|endoftext|>"])


def build(family: str, folder: Path, **changes: Any) -> None:
    """Save a tiny model with a tokenizer in `folder`. Raises whatever transformers raises if that cannot be done."""
    config_class = transformers.CONFIG_MAPPING[family]
    settings = shrunk(config_class().to_dict())
    text_settings = settings.get("text_config") or settings
    text_settings |= ADJUSTED.get(family, {}) | changes
    if "is_decoder" in settings:
        settings["is_decoder"] = True
    config = config_class.from_dict(settings)
    with torch.device("meta"):
        if (parameters := loader(family).from_config(config).num_parameters()) > MOST_PARAMETERS:
            raise ValueError(f"it still has {parameters:,} parameters")
    torch.manual_seed(0)
    loader(family).from_config(config).save_pretrained(folder)
    with warnings.catch_warnings(action="ignore"):
        tiny_tokenizer().export(folder, force=True)
    if not logits(family, folder, list(range(300, 316))).isfinite().any():
        raise ValueError("its logits are not finite")


@torch.no_grad()
def logits(family: str, folder: Path, ids: list[int]) -> torch.Tensor:
    model, loading = loader(family).from_pretrained(folder, dtype=torch.float32, output_loading_info=True)
    if loading["missing_keys"] or loading["mismatched_keys"]:
        raise ValueError(f"it does not load whole: {loading}")
    return model(torch.tensor([ids]), use_cache=False).logits[0]


def faults(family: str, source: Path, out: Path, report: sigbpe.Adaptation) -> list[str]:
    """What is wrong with the adapted model in `out`, as plain transformers sees it."""
    found, kept, size = [], list(report.new_ids), report.vocab_size_after
    old_ids = [number for number in kept if 256 <= number < 500][-24:]
    before = logits(family, source, old_ids)[:, kept]
    after = logits(family, out, [report.new_ids[number] for number in old_ids])
    if not torch.allclose(after[:, : len(kept)], before, rtol=1e-4, atol=1e-5):
        found.append("the kept tokens have other logits")
    if after.shape[1] < size or not (after[:, len(kept) : size].abs() < 1e6).all():
        found.append("the new tokens have no logits")
    if not logits(family, out, list(range(len(kept), size)))[:, len(kept) : size].isfinite().all():
        found.append("the new tokens cannot be read")
    for path in out.glob("*.safetensors"):
        with safe_open(path, "pt") as file:
            found += [f"{name} has its old rows" for name in file.keys() if SIZE in file.get_slice(name).get_shape()]  # noqa: SIM118
    if transformers.AutoTokenizer.from_pretrained(out).eos_token_id != report.new_ids[END]:
        found.append("the end token is lost")
    return found


def outcome(family: str, source: Path, fit_steps: int) -> str:
    """`exact`, or `refused: ` and the reason, or `wrong: ` and the faults. Any other error is raised."""
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        out, text = Path(scratch, "adapted"), sigbpe.sample_text()[:30_000]
        options: Settings = {"fit_steps": fit_steps, "measure_bytes": 1000, "progress": False}
        try:
            report = sigbpe.adapt_model(source, text, out, ADDED, REMOVED, **options)
        except sigbpe.SigbpeError as error:
            is_clean = "\n" not in str(error) and not any(Path(scratch).iterdir())
            return f"{'refused' if is_clean else 'wrong'}: {str(error).replace(str(source), 'the folder')}"
        try:
            found = faults(family, source, out, report)
        except (RuntimeError, ValueError, IndexError) as error:
            found = [f"transformers cannot run it ({error})"]
        return f"wrong: {'; '.join(found)}" if found else "exact"
