site_name: torchclust
site_description: Clustering for wide data in PyTorch and Pyro
theme: readthedocs
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start:
      - Choosing a method: index.md
      - Golub, from the raw file: golub.md
      - Preparing raw values: preparation.md
      - Verdicts, outliers and batches: verdicts.md
      - Reading files: reading.md
      - The command line and saved models: files.md
      - Coming from R: from-r.md
  - Methods:
      - Consensus, K and markers: consensus.md
      - Diagonal mixtures: diagonal.md
      - Sparse precision mixtures: precision.md
      - Mixtures with shared factors: factor.md
      - Sparse k-means: sparse-kmeans.md
      - Sparse hierarchies: hierarchical.md
      - Significance: significance.md
  - Research:
      - Writing a penalty: penalties.md
      - Writing a model: models.md
      - Training loops: training.md
      - Paths, and gradients through a fit: paths.md
      - Pyro: pyro.md
      - Devices and scale: scale.md
  - Figures:
      - Speed and memory: speed.md
      - Accuracy: accuracy.md
  - Project:
      - API reference: api.md
      - Architecture: architecture.md
      - Contributing: contributing.md
markdown_extensions:
  - tables
  - pymdownx.superfences
  - pymdownx.snippets:
      check_paths: true
      dedent_subsections: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_source: false
            show_root_heading: true
            show_root_full_path: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_"]
            heading_level: 3
