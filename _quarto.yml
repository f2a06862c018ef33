# The order of the pages, for `make docs` and for Quarto (`nbdev_preview`).
project:
  type: website
  output-dir: _docs

format:
  html:
    theme: cosmo
    toc: true

website:
  title: sigbpe
  search: true
  sidebar:
    style: floating
    contents:
      - index.ipynb
      - section: Text
        contents:
          - 00_core.ipynb
          - 01_storage.ipynb
          - 02_jit.ipynb
          - 03_files.ipynb
          - 04_tables.ipynb
          - 05_corpus.ipynb
          - 06_data.ipynb
          - 07_pieces.ipynb
          - 08_split.ipynb
          - 09_count.ipynb
      - section: The tokenizer
        contents:
          - 10_score.ipynb
          - 11_pairs.ipynb
          - 12_merge.ipynb
          - 13_vocab.ipynb
          - 14_encoder.ipynb
          - 15_formats.ipynb
          - 16_learn.ipynb
          - 17_tokenizer.ipynb
          - 18_train.ipynb
          - 19_shards.ipynb
      - section: Judging
        contents:
          - 20_gpt.ipynb
          - 21_fit.ipynb
          - 22_ngram.ipynb
          - 23_recipe.ipynb
          - 24_metrics.ipynb
          - 25_holdout.ipynb
          - 26_uncertainty.ipynb
      - section: Experiments and interfaces
        contents:
          - 30_runs.ipynb
          - 31_candidates.ipynb
          - 32_contest.ipynb
          - 33_report.ipynb
          - 34_compare.ipynb
          - 35_protocol.ipynb
          - 36_tables.ipynb
          - 37_commands.ipynb
          - 38_cli.ipynb
          - 39_api.ipynb
      - section: Guides
        contents:
          - 40_extend.ipynb
          - 41_cluster.ipynb
      - section: Results
        contents:
          - 90_benchmarks.ipynb
          - 91_study.ipynb
          - 99_reproduction.ipynb
