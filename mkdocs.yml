site_name: survflow
site_dir: build/site
strict: true
use_directory_urls: false  # so that the built pages open from a folder
theme:
  name: material
  font: false
  features: [navigation.footer, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
exclude_docs: "*.py*"
hooks: [scripts/site_hooks.py]
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: [dataclasses, docs/reference_extension.py]
            filters: ["!^_", "^__call__$"]
            docstring_options:
              returns_multiple_items: false
              warn_unknown_params: false  # several arguments may share one line
              warn_missing_types: false
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            show_source: false
            show_root_toc_entry: false
            members_order: __all__
nav:
  - survflow: index.md
  - Tutorials:
      - tutorials/cohort.md
      - tutorials/large-table.md
      - tutorials/own-loop.md
      - tutorials/histories.md
      - bank.md
  - Guides:
      - training.md
      - stress.md
      - sweep.md
      - models.md
      - coming-from.md
  - Data:
      - data.md
      - checks.md
      - panels.md
  - The flow:
      - flow.md
      - trust.md
      - devices.md
  - Other models:
      - histories.md
      - hazards.md
      - censoring.md
      - groups.md
      - backfitting.md
      - trees.md
      - gradients.md
      - extremes.md
      - own-model.md
  - Validation:
      - evaluation.md
      - backtests.md
      - explain.md
  - Risk and reserves:
      - scenarios.md
      - sampled-scenarios.md
      - provisions.md
      - portfolios.md
      - reserves.md
  - Commands:
      - commands.md
      - flags.md
  - Python:
      - python.md
      - python/survflow.md
      - python/nn.md
      - python/flow.md
      - python/hazards.md
      - python/censoring.md
      - python/metrics.md
      - python/explain.md
      - python/risk.md
      - python/trees.md
      - python/gradients.md
      - python/extremes.md
      - python/reserving.md
      - python/sweep.md
      - python/batch.md
      - python/io.md
      - python/plots.md
  - figures.md
  - references.md
  - For maintainers:
      - architecture.md
      - model-file.md
