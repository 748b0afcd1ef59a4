site_name: lightning_compass
site_description: Conformal intervals for numbers taken from segmentation masks
site_dir: build/site
strict: true
use_directory_urls: false  # so that the pages open from a folder, with no server
exclude_docs: "*.py"
hooks: [docs/hooks.py]
extra_css: [style.css]

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer]

markdown_extensions:
  - pymdownx.highlight: {pygments_lang_class: true}
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_section_style: list
            filters: ["!^_", "!^on_", "!^(setup|teardown|state_key|state_dict|load_state_dict)$"]
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            separate_signature: true
            show_source: false

nav:
  - Start here: index.md
  - Tutorials:
      - The callback: tutorials/callback.md
      - Arrays: tutorials/arrays.md
      - The command: tutorials/command.md
  - concepts.md
  - metrics.md
  - Guides:
      - guides/patients.md
      - guides/lesions.md
      - guides/sites.md
      - guides/validation.md
      - guides/own-module.md
      - guides/narrower.md
      - guides/checking-masks.md
      - guides/folds.md
      - guides/results.md
      - guides/saving.md
  - warnings.md
  - Reference:
      - reference/callback.md
      - reference/calibrator.md
      - reference/command.md
      - reference/metrics.md
      - reference/options.md
      - reference/results.md
      - reference/statistics.md
      - reference/plots.md
  - Benchmarks:
      - benchmarks/index.md
      - benchmarks/paper.md
      - benchmarks/speed.md
  - Appendix:
      - appendix/files.md
      - appendix/tables.md
      - appendix/truths.md
      - appendix/steps.md
      - appendix/checks.md
      - appendix/devices.md
      - appendix/constants.md
  - The project:
      - CHANGELOG.md
      - CONTRIBUTING.md
      - architecture.md
