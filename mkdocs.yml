# `make site` builds the manual into site/. The site loads nothing from other hosts.
site_name: torch-dolsbl
site_description: Block-sparse recovery in PyTorch, with error bars and nothing to tune
hooks: [docs/theme/hooks.py]
watch: [README.md, CHANGELOG.md, examples, torch_dolsbl]
exclude_docs: |
  /requirements.txt
  /theme/*.py
  __pycache__/

# With --strict, each of these fails the build.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
not_in_nav: /source/

theme:
  name: material
  font: false
  features:
    - content.code.copy
    - navigation.footer
    - navigation.sections
    - navigation.tabs
    - search.highlight
  palette:
    - media: "(prefers-color-scheme: light)"
      scheme: default
      toggle: {icon: material/weather-night, name: Dark colours}
    - media: "(prefers-color-scheme: dark)"
      scheme: slate
      toggle: {icon: material/weather-sunny, name: Light colours}
extra_css: [theme/style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search:
      separator: '[\s\-.,:()=]+'
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}
            extensions: [docs/theme/docstrings.py]
            filters: ["!^_", "!^(extra_repr|[gs]et_extra_state)$"]
            inherited_members: true
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            show_symbol_type_heading: true

# The hooks make index.md, changelog.md and the pages under api/ and source/.
nav:
  - Start:
      - Overview: index.md
      - Installing: install.md
      - A first solve: first_solve.md
      - Choosing a solver: solvers.md
      - Examples: examples.md
  - Guides:
      - Solving:
          - Error bars and bad sensors: bayes.md
          - Lost samples, noise and constraints: known.md
          - Streams, groups and the evidence: hints.md
          - Nearly parallel columns: parallel.md
          - Images, grids and graphs: grid.md
          - Choosing tau: auto_tau.md
      - Size and speed:
          - Large problems: large.md
          - Operators and sparse matrices: operators.md
          - The native kernel: native.md
          - On a GPU: gpu.md
      - Learning:
          - Training: training.md
          - The two networks: networks.md
          - In a PyTorch model: pipeline.md
      - Applications:
          - Directions of arrival: doa.md
          - Regression with scikit-learn: sklearn.md
  - Reference:
      - Shapes and options: reference.md
      - Command line: cli.md
      - File formats: files.md
      - Glossary: glossary.md
      - Changelog: changelog.md
      - Python API:
          - torch_dolsbl: api/torch_dolsbl.md
          - torch_dolsbl.doa: api/doa.md
          - torch_dolsbl.training: api/training.md
          - torch_dolsbl.baselines: api/baselines.md
          - torch_dolsbl.sklearn: api/sklearn.md
  - Results:
      - Accuracy and speed: results.md
      - Reproducing the paper: paper.md
  - Internals:
      - The method: method.md
      - Solving with an operator: internals/operators.md
      - Finding sources: internals/doa.md
      - Inside the kernel: internals/native.md
      - Contributing: contributing.md
