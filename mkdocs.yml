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
hooks: [scripts/api_page.py]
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
  - A first conversion: index.md
  - Public datasets: datasets.md
  - Selecting: selecting.md
  - Inferred HED: inferred-hed.md
  - Annotation files: annotating.md
  - Files as they come: reading.md
  - Pipelines: pipelines.md
  - The chain: chain.md
  - Cleaning: cleaning.md
  - Streaming: streaming.md
  - Training frameworks: frameworks.md
  - EEGLAB, MATLAB and MNE: eeglab.md
  - From EEGLAB: tutorials/eeglab.md
  - Cloud and cluster: cloud.md
  - Training: training.md
  - Using a run: using-a-run.md
  - Pre-training: pretraining.md
  - Models: models.md
  - Any cap: any-cap.md
  - Explaining a run: explaining.md
  - Source localisation: sources.md
  - Plug-ins: plugins.md
  - Formats: formats.md
  - Upgrading: upgrading.md
  - Reference: reference.md
  - Python API: api.md
  - Benchmarks: benchmarks.md
  - Limits: limits.md
  - Architecture: architecture.md
