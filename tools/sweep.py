"""Adapt a tiny model of every family of causal language models in the installed transformers.

    python tools/sweep.py [FAMILY...]

Each is adapted with and without fitting, and must come out exact or be refused in one line. Without names, the outcomes
are written to nbs/results/records/adaptation/families.json, which nbs/reference/model_families.ipynb lists.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import torch
import transformers
from transformers.models.auto.modeling_auto import MODEL_FOR_CAUSAL_LM_MAPPING_NAMES

from sigbpe.adaptation.checkpoints import TESTED_FAMILIES
from sigbpe.base.storage import write_json
from tools.tiny_models import build, outcome

RECORD = Path(__file__).parents[1] / "nbs/results/records/adaptation/families.json"


def try_family(family: str) -> dict[str, str]:
    torch.set_num_threads(1)
    transformers.logging.set_verbosity_error()
    transformers.logging.disable_progress_bar()
    with tempfile.TemporaryDirectory() as folder:
        try:
            build(family, Path(folder))
        except Exception as error:  # noqa: BLE001  (each family fails in its own way when its sizes do not fit)
            reason = f"{type(error).__name__}: {str(error).strip()}".replace(folder, "the folder")
            return {"not_built": reason.partition("\n")[0][:120]}
        return {"unfitted": outcome(family, Path(folder), 0), "fitted": outcome(family, Path(folder), 1)}


def main(named: list[str]) -> None:
    families, outcomes = named or sorted({*MODEL_FOR_CAUSAL_LM_MAPPING_NAMES, *TESTED_FAMILIES}), {}
    with ProcessPoolExecutor(2) as pool:
        for family, result in zip(families, pool.map(try_family, families)):
            print(family, result, flush=True)
            outcomes[family] = result
    if not named:
        versions = {"torch": torch.__version__, "transformers": transformers.__version__}
        write_json(RECORD, "sigbpe-adaptation-result", 1, {"versions": versions, "families": outcomes})
    if wrong := [family for family in families if any(text.startswith("wrong") for text in outcomes[family].values())]:
        sys.exit(f"these came out wrong: {', '.join(wrong)}")


if __name__ == "__main__":
    main(sys.argv[1:])
