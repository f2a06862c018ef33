"""The paper's figures (Nouri 2026, arXiv 2603.19261), recomputed from WikiText."""

from pathlib import Path

import pytest

import sigbpe
from sigbpe import paper
from sigbpe.lm.runs import RunStore

RECORDS = Path(__file__).parent.parent / "nbs" / "results" / "records" / "paper"
TOKENIZERS = [  # score, V, merges, ids, validation TPC, test TPC
    ("freq", 300, 158, 306, 0.5295, 0.5326),
    ("sigz", 300, 162, 310, 0.543, 0.5444),
    ("freq", 400, 262, 410, 0.4848, 0.4827),
    ("sigz", 400, 268, 416, 0.4949, 0.4929),
    ("freq", 600, 469, 617, 0.4364, 0.4307),
    ("sigz", 600, 487, 635, 0.443, 0.4366),
    ("freq", 800, 672, 820, 0.4072, 0.4033),
    ("sigz", 800, 699, 847, 0.417, 0.4133),
    ("freq", 1200, 1088, 1236, 0.3715, 0.3682),
    ("sigz", 1200, 1145, 1293, 0.3831, 0.3789),
    ("sigz:alpha=0", 400, 270, 418, 0.5013, 0.4978),
    ("sigz:alpha=0.5", 400, 267, 415, 0.4932, 0.4925),
    ("sigz:alpha=1", 400, 268, 416, 0.4897, 0.4873),
    ("sigz:use_gain=false", 400, 270, 418, 0.5482, 0.5468),
]
FIRST_MERGES = {  # a merge is "left|right", and "_" is a space
    "freq": "e|_ s|_ t|h d|_ n|_ e|r t|_ th|e_ i|n a|n ,|_ e|d_ o|r y|_ .|_ a|r a|l t|i o|_ er|_ o|f r|e o|n of|_ in|g",
    "sigz": "t|h th|e s|_ i|n d|_ a|n the|_ o|n ,|_ e|r e|_ e|d_ an|d_ e|n .|_ y|_ in|g "
    "_|the_ o|r o|f \n|\n a|r t|_ a|l r|e",
}


@pytest.mark.parametrize(("score", "size", "merges", "ids", "val_tpc", "test_tpc"), TOKENIZERS)
def test_published_tokenizer(wikitext, score, size, merges, ids, val_tpc, test_tpc):
    found, _ = paper.tokenizer_figures(wikitext, score, size)
    assert (found["merges"], found["final_vocab"]) == (merges, ids)
    assert [found["val_tpc"], found["test_tpc"]] == pytest.approx([val_tpc, test_tpc], abs=0.5001e-4)


@pytest.mark.parametrize("score", FIRST_MERGES)
def test_published_first_merges(wikitext, score):
    merges = sigbpe.train(wikitext.train, 600, score, preset="paper").merges[:25]
    assert " ".join(b"|".join(merge).decode().replace(" ", "_") for merge in merges) == FIRST_MERGES[score]


def test_the_slice_that_the_text_describes_gives_other_merges(wikitext):
    text = sigbpe.load_wikitext(train_chars=1_000_000).train
    assert [len(sigbpe.train(text, 600, score, preset="paper").merges) for score in ("freq", "sigz")] == [348, 351]


def test_reproduce_finds_the_stored_runs_and_prints_their_tables(wikitext, cli, tmp_path):
    assert {run.key for run in paper.paper_runs(wikitext, 3, device="cpu")} == {path.stem for path in RECORDS.iterdir()}
    done = cli("reproduce", "--device", "cpu", "--runs", RECORDS, "-o", tmp_path)
    assert "improvement, %" in done.stdout and "Ablations" in done.stdout
    assert (tmp_path / "bpc_vs_tpc.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_first_epoch_of_the_real_model_repeats_the_stored_run(wikitext):
    """This ties the chapter's code to the stored runs, in a fraction of the time that the main table takes."""
    [stored] = [
        record["result"]
        for record in RunStore(RECORDS).records()
        if (record["settings"]["score"], record["settings"]["epochs"], record["seed"]) == ("sigz", 8, 1)
    ]
    short_test = wikitext._replace(test=wikitext.test[:2000])
    live = paper.run_paper(short_test, ("sigz", 600, 1), paper.MODEL, seed=1, device="cpu", progress=False)
    assert live["val_nll"] == pytest.approx(stored["validation_nll_by_epoch"][0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.slowest
def test_the_main_table_reproduces(wikitext):
    freq, sigz = (paper.run_paper(wikitext, c, paper.MODEL, seed=1, device="cpu", progress=False) for c in paper.MAIN)
    assert [freq["val_bpc"], freq["test_bpc"]] == pytest.approx([3.6176, 3.5915], abs=0.02)
    assert [sigz["val_bpc"], sigz["test_bpc"]] == pytest.approx([3.5818, 3.558], abs=0.02)
    assert sigz["val_bpc"] < freq["val_bpc"] and sigz["test_bpc"] < freq["test_bpc"]


def test_tables_need_one_whole_seed():
    with pytest.raises(sigbpe.SigbpeError, match="at least one whole seed"):
        paper.Results([record for record in RunStore(RECORDS).records() if record["settings"]["epochs"] == 8])
