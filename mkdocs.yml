site_name: bidsdl
site_description: From a BIDS EEG dataset to a PyTorch stream.
theme:
  name: material
  font: false  # The site loads nothing from other servers.
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      primary: indigo
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      primary: indigo
  icon:
    logo: material/sine-wave
extra_css: [style.css]
hooks: [scripts/site_hooks.py]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              returns_multiple_items: false
              returns_named_value: false
              # Keywords that a function takes as **options are described one by one. The tests check their names.
              warn_missing_types: false
              warn_unknown_params: false
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_bases: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}
validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
nav:
  - index.md
  - Tutorials:
      - tutorials/public-dataset.md
      - tutorials/own-dataset.md
      - tutorials/pooling.md
      - tutorials/eeglab.md
      - coming-from.md
  - Choosing data:
      - datasets.md
      - selecting.md
      - inferred-hed.md
      - annotating.md
      - reading.md
  - Converting:
      - pipelines.md
      - cleaning.md
      - chain.md
      - cloud.md
  - Using a store:
      - streaming.md
      - frameworks.md
      - eeglab.md
  - Training models:
      - training.md
      - models.md
      - braindecode.md
      - any-cap.md
      - pretraining.md
      - using-a-run.md
      - explaining.md
      - sources.md
  - Reference:
      - reference.md
      - api.md
      - formats.md
      - benchmarks.md
      - limits.md
      - upgrading.md
  - For developers:
      - plugins.md
      - architecture.md
