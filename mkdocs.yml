site_name: bidsdl
site_description: From a BIDS EEG dataset to a PyTorch stream.
theme:
  name: readthedocs
  highlightjs: false
markdown_extensions:
  - toc: {permalink: true}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - A first conversion: index.md
  - Public datasets: datasets.md
  - Selecting: selecting.md
  - Inferred HED: inferred-hed.md
  - Files as they come: reading.md
  - Pipelines: pipelines.md
  - The chain: chain.md
  - Cleaning: cleaning.md
  - Streaming: streaming.md
  - Training frameworks: frameworks.md
  - Cloud and cluster: cloud.md
  - Training: training.md
  - Models: models.md
  - Source localisation: sources.md
  - Plug-ins: plugins.md
  - Formats: formats.md
  - Upgrading: upgrading.md
  - Reference: reference.md
  - Benchmarks: benchmarks.md
  - Limits: limits.md
  - Architecture: architecture.md
