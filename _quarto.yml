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
  page-navigation: true
  sidebar:
    style: floating
    collapse-level: 1
    contents:
      - index.ipynb
      - guides/quick_start.ipynb
      - 01_bpe.ipynb
      - 02_scorer.ipynb
      - 03_merge_loop.ipynb
      - 04_tinygpt.ipynb
      - 05_evaluation.ipynb
      - 06_reproduction.ipynb
      - section: Guides
        contents:
          - guides/corpora.ipynb
          - guides/datasets.ipynb
          - guides/splits.ipynb
          - guides/own_score.ipynb
          - guides/whole_characters.ipynb
          - guides/superwords.ipynb
          - guides/inspect.ipynb
          - guides/compare.ipynb
          - guides/export.ipynb
          - guides/open_models.ipynb
          - guides/extend.ipynb
          - guides/prune.ipynb
          - guides/adapt.ipynb
          - guides/encode_corpus.ipynb
          - guides/large_corpora.ipynb
      - section: Results
        contents:
          - results/study.ipynb
          - results/adaptation.ipynb
          - results/simulations.ipynb
          - results/benchmarks.ipynb
      - section: Reference
        contents:
          - reference/python.ipynb
          - reference/command_line.ipynb
          - reference/formats.ipynb
          - reference/limits.ipynb
          - reference/glossary.ipynb
      - section: Library source
        contents:
          - section: Public modules
            contents: library/*.ipynb
          - section: Basics
            contents: library/base/*.ipynb
          - section: Reading text
            contents: library/text/*.ipynb
          - section: Pre-tokenizing
            contents: library/pretokenize/*.ipynb
          - section: BPE
            contents: library/bpe/*.ipynb
          - section: Other libraries' formats
            contents: library/formats/*.ipynb
          - section: Encoding a corpus
            contents: library/sharding/*.ipynb
          - section: Language models
            contents: library/lm/*.ipynb
          - section: Experiments
            contents: library/experiments/*.ipynb
          - section: Adapting a model
            contents: library/adaptation/*.ipynb
          - section: Commands
            contents: library/commands/*.ipynb
          - section: This site
            contents: library/docs/*.ipynb
