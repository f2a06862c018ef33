# The order of the pages, for `make docs`. Quarto reads it too, and needs tools/ on PYTHONPATH for nbdev_preview.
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
          - guides/llama_cpp.ipynb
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
          - reference/model_families.ipynb
          - reference/limits.ipynb
          - reference/glossary.ipynb
      - section: Library source
        contents:
          - library/architecture.ipynb
          - section: Reading text
            contents:
              - library/text/corpus.ipynb
              - library/text/options.ipynb
              - library/text/listing.ipynb
              - library/text/files.ipynb
              - library/text/detection.ipynb
              - library/text/json_rows.ipynb
              - library/text/tables.ipynb
              - library/text/columnar.ipynb
              - library/text/markup.ipynb
              - library/text/fields.ipynb
              - library/text/notes.ipynb
              - library/text/sampling.ipynb
              - library/text/holdout.ipynb
              - library/data.ipynb
          - section: Cutting text into pieces
            contents:
              - library/pretokenize/splitter.ipynb
              - library/pretokenize/pieces.ipynb
              - library/pretokenize/patterns.ipynb
              - library/pretokenize/normalizers.ipynb
              - library/pretokenize/steps.ipynb
              - library/pretokenize/named_tokens.ipynb
              - library/pretokenize/matching.ipynb
              - library/pretokenize/syntax.ipynb
              - library/pretokenize/automaton.ipynb
              - library/pretokenize/character_classes.ipynb
              - library/pretokenize/unicode_table.ipynb
              - library/pretokenize/segments.ipynb
              - library/pretokenize/dividing.ipynb
              - library/pretokenize/tally.ipynb
              - library/counting.ipynb
          - section: Learning a vocabulary
            contents:
              - library/training.ipynb
              - library/vocab.ipynb
              - library/learn/learning.ipynb
              - library/learn/pairs.ipynb
              - library/learn/bounds.ipynb
              - library/learn/token_rules.ipynb
              - library/learn/superwords.ipynb
              - library/learn/extending.ipynb
              - library/learn/words.ipynb
              - library/learn/pruning.ipynb
          - section: The tokenizer and its files
            contents:
              - library/tokenizer.ipynb
              - library/formats/loading.ipynb
              - library/formats/sigbpe_file.ipynb
              - library/formats/hf_import.ipynb
              - library/formats/hf_steps.ipynb
              - library/formats/hf_folder.ipynb
              - library/formats/hf_versions.ipynb
              - library/formats/hf_export.ipynb
              - library/formats/hf_config.ipynb
              - library/formats/hf_check.ipynb
              - library/formats/hf_library.ipynb
              - library/formats/rank_files.ipynb
              - library/formats/dialects.ipynb
          - section: Encoding text as ids
            contents:
              - library/encode/encoder.ipynb
              - library/encode/kernels.ipynb
              - library/encode/name_search.ipynb
              - library/encode/offsets.ipynb
              - library/encode/decoder.ipynb
              - library/shards.ipynb
              - library/sharding/plan.ipynb
              - library/sharding/specials.ipynb
              - library/sharding/manifest.ipynb
              - library/sharding/shard_folder.ipynb
          - section: Language models
            contents:
              - library/recipe.ipynb
              - library/lm/train_and_score.ipynb
              - library/lm/layers.ipynb
              - library/lm/modern.ipynb
              - library/lm/muon.ipynb
              - library/lm/devices.ipynb
              - library/lm/ngram.ipynb
              - library/lm/intervals.ipynb
              - library/lm/sharing.ipynb
              - library/lm/runs.ipynb
          - section: Comparing tokenizers
            contents:
              - library/comparing.ipynb
              - library/comparison/experiment.ipynb
              - library/comparison/choosing.ipynb
              - library/comparison/waiting_time.ipynb
              - library/comparison/candidates.ipynb
              - library/comparison/trainings.ipynb
              - library/comparison/external_tokenizers.ipynb
              - library/comparison/pairings.ipynb
              - library/comparison/retraining.ipynb
              - library/comparison/warnings.ipynb
              - library/report.ipynb
              - library/comparison/report_text.ipynb
              - library/comparison/report_page.ipynb
          - section: Adapting a model
            contents:
              - library/adapting.ipynb
              - library/adaptation/job.ipynb
              - library/adaptation/original.ipynb
              - library/adaptation/model_run.ipynb
              - library/adaptation/families.ipynb
              - library/adaptation/checkpoints.ipynb
              - library/adaptation/kept_text.ipynb
              - library/adaptation/vocabulary_change.ipynb
              - library/adaptation/rows.ipynb
              - library/adaptation/model.ipynb
              - library/adaptation/fitting.ipynb
              - library/adaptation/windows.ipynb
              - library/adaptation/learner.ipynb
              - library/adaptation/optimiser.ipynb
              - library/adaptation/reading.ipynb
              - library/adaptation/copying.ipynb
              - library/adaptation/writing.ipynb
              - library/adaptation/measuring.ipynb
              - library/adaptation/checkpoint_writing.ipynb
              - library/adaptation/gguf_source.ipynb
              - library/adaptation/gguf_tokenizer.ipynb
              - library/adaptation/gguf_writing.ipynb
              - library/adaptation/verifying.ipynb
              - library/adaptation/output_folder.ipynb
              - library/adaptation/advice.ipynb
              - library/adaptation/report.ipynb
          - section: The command line
            contents:
              - library/cli.ipynb
              - library/commands/flags.ipynb
              - library/commands/arguments.ipynb
              - library/commands/outputs.ipynb
              - library/commands/train.ipynb
              - library/commands/count.ipynb
              - library/commands/encode.ipynb
              - library/commands/decode.ipynb
              - library/commands/inspect.ipynb
              - library/commands/token_usage.ipynb
              - library/commands/export.ipynb
              - library/commands/extend.ipynb
              - library/commands/prune.ipynb
              - library/commands/adapt.ipynb
              - library/commands/compare.ipynb
              - library/commands/reproduce.ipynb
          - section: Shared basics
            contents:
              - library/package.ipynb
              - library/core.ipynb
              - library/base/errors.ipynb
              - library/base/messages.ipynb
              - library/base/storage.ipynb
              - library/base/hub.ipynb
              - library/base/file_kinds.ipynb
              - library/base/locks.ipynb
              - library/base/arrays.ipynb
              - library/base/jit.ipynb
              - library/base/machine_code.ipynb
              - library/base/compiler.ipynb
              - library/base/workers.ipynb
              - library/base/display.ipynb
              - library/base/tabulate.ipynb
              - library/base/figures.ipynb
              - library/bpe.ipynb
