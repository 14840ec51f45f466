site_name: torchclust
site_description: Clustering for wide data in PyTorch and Pyro
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false  # So that the site also works when it is opened as files.
extra_css: [style.css]
exclude_docs: figures/  # The benchmarks write these tables, and two pages include them.
strict: true
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Start here: index.md
  - Tutorials:
      - From raw counts to a second cohort: tutorials/counts.md
      - A new model: tutorials/model.md
      - A new penalty: tutorials/penalty.md
  - Analyzing data:
      - Reading a report: report.md
      - Reading files: reading.md
      - Preparing raw values: preparation.md
      - Cohorts, survival and blocks: cohorts.md
      - The command line and saved models: files.md
      - Coming from other tools: coming-from.md
  - Methods:
      - Consensus, K and markers: consensus.md
      - Diagonal and factor mixtures: mixtures.md
      - Sparse precision mixtures: precision.md
      - Outliers, counts, regressions and blocks: other-data.md
      - Sparse k-means and hierarchies: sparse.md
      - Significance: significance.md
  - Research:
      - Writing a penalty: penalties.md
      - Writing a model: models.md
      - Inputs and missing cells: inputs.md
      - Training loops: training.md
      - Paths, and gradients through a fit: paths.md
      - Pyro: pyro.md
      - Devices and scale: scale.md
  - Figures:
      - Speed and memory: speed.md
      - Accuracy: accuracy.md
  - API reference:
      - Conventions: api/index.md
      - Analysis and estimators: api/estimators.md
      - Files, plots and data: api/files.md
      - Penalties and checks: api/penalties.md
      - Models: api/models.md
      - Inference: api/inference.md
  - Project:
      - Changelog: changelog.md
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
            show_root_heading: false
            show_root_toc_entry: false
            show_root_full_path: false
            merge_init_into_class: true
            docstring_section_style: list
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
            filters: ["!^_"]
            heading_level: 2
            inherited_members: true
            separate_signature: true
            line_length: 90
