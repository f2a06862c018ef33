website:
  sidebar:
    contents:
      - index.ipynb
      - guides/quick_start.ipynb
      - {href: 01_bpe.ipynb, text: '1\. Byte-pair encoding'}
      - {href: 02_scorer.ipynb, text: '2\. The score'}
      - {href: 03_merge_loop.ipynb, text: '3\. The merge loop'}
      - {href: 04_tinygpt.ipynb, text: '4\. TinyGPT'}
      - {href: 05_evaluation.ipynb, text: '5\. Evaluation'}
      - {href: 06_finding_words.ipynb, text: '6\. When the score wins'}
      - {href: 07_reproduction.ipynb, text: '7\. The reproduction'}
      - section: Guides
        contents:
          - guides/corpora.ipynb
          - guides/datasets.ipynb
          - guides/splits.ipynb
          - guides/languages.ipynb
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
              - library/text/file_formats.ipynb
              - library/text/files.ipynb
              - library/text/records.ipynb
              - library/text/tables.ipynb
              - library/text/read_summary.ipynb
              - library/text/sampling.ipynb
              - library/data.ipynb
          - section: Cutting text into pieces
            contents:
              - library/split/splitter.ipynb
              - library/split/pieces.ipynb
              - library/split/patterns.ipynb
              - library/split/steps.ipynb
              - library/split/pattern_compiler.ipynb
              - library/split/character_classes.ipynb
              - library/split/file_chunks.ipynb
              - library/split/piece_counter.ipynb
              - library/split/counting.ipynb
              - library/split/mix.ipynb
          - section: Learning a vocabulary
            contents:
              - library/training.ipynb
              - library/vocab.ipynb
              - library/settings.ipynb
              - library/learn/blank.ipynb
              - library/learn/learning.ipynb
              - library/learn/token_shapes.ipynb
              - library/learn/pairs.ipynb
              - library/learn/first_state.ipynb
              - library/learn/merging.ipynb
              - library/learn/ranking.ipynb
              - library/learn/fast_merges.ipynb
              - library/learn/superwords.ipynb
              - library/learn/balancing.ipynb
              - library/learn/source_table.ipynb
              - library/learn/extending.ipynb
              - library/learn/pruning.ipynb
          - section: The tokenizer and its files
            contents:
              - library/tokenizer.ipynb
              - library/formats/loading.ipynb
              - library/formats/sigbpe_file.ipynb
              - library/formats/hf_import.ipynb
              - library/formats/hf_steps.ipynb
              - library/formats/hf_settings.ipynb
              - library/formats/hf_export.ipynb
              - library/formats/hf_check.ipynb
              - library/formats/tiktoken_file.ipynb
              - library/formats/gguf_vocabulary.ipynb
              - library/formats/chat_template.ipynb
              - library/formats/regex_dialects.ipynb
          - section: Checking a tokenizer
            contents:
              - library/checks/check.ipynb
              - library/checks/unreachable.ipynb
              - library/checks/repeated_lines.ipynb
              - library/checks/runtimes.ipynb
          - section: Encoding text as ids
            contents:
              - library/encode/encoder.ipynb
              - library/encode/kernels.ipynb
              - library/encode/piece_cache.ipynb
              - library/encode/offsets.ipynb
              - library/encode/decoder.ipynb
              - library/shards.ipynb
              - library/formats/megatron_index.ipynb
          - section: Language models
            contents:
              - library/lm/recipe.ipynb
              - library/lm/train_and_score.ipynb
              - library/lm/networks.ipynb
              - library/lm/ngram.ipynb
              - library/lm/intervals.ipynb
              - library/lm/parallel_runs.ipynb
              - library/lm/runs.ipynb
          - section: Comparing tokenizers
            contents:
              - library/comparison/compare.ipynb
              - library/comparison/experiment.ipynb
              - library/comparison/candidates.ipynb
              - library/comparison/trainings.ipynb
              - library/comparison/sources.ipynb
              - library/comparison/pairings.ipynb
              - library/comparison/report.ipynb
              - library/comparison/report_text.ipynb
          - section: Adapting a model
            contents:
              - library/adaptation/adapt.ipynb
              - library/adaptation/job.ipynb
              - library/adaptation/model_checks.ipynb
              - library/adaptation/vocabulary_change.ipynb
              - library/adaptation/training_text.ipynb
              - library/adaptation/trainable_rows.ipynb
              - library/adaptation/fitting.ipynb
              - library/adaptation/frozen_model.ipynb
              - library/adaptation/measuring.ipynb
              - library/adaptation/report.ipynb
              - library/adaptation/checkpoints.ipynb
              - library/adaptation/checkpoint_writing.ipynb
              - library/adaptation/gguf_file.ipynb
          - section: The command line
            contents:
              - library/cli/main.ipynb
              - library/cli/options.ipynb
              - library/cli/mix.ipynb
              - library/cli/outputs.ipynb
              - library/cli/train.ipynb
              - library/cli/encode.ipynb
              - library/cli/inspect.ipynb
              - library/cli/check.ipynb
              - library/cli/adapt.ipynb
              - library/cli/compare.ipynb
          - section: Shared basics
            contents:
              - library/package.ipynb
              - library/base/errors.ipynb
              - library/base/display.ipynb
              - library/base/storage.ipynb
              - library/base/hub.ipynb
              - library/base/arrays.ipynb
              - library/base/jit.ipynb
              - library/base/machine_code.ipynb
              - library/base/compiler.ipynb
              - library/base/workers.ipynb
              - library/base/figures.ipynb
