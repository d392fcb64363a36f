site_name: sparsegain
site_dir: build/manual
theme: readthedocs
hooks: [.ci/lay_out.py]

validation:
  omitted_files: warn
  anchors: warn

nav:
  - index.md
  - tutorial.md
  - Manual:
      - model.md
      - networks.md
      - files.md
      - design.md
      - controller.md
      - wires.md
      - operating-points.md
      - bounds.md
      - large-networks.md
      - regularizers.md
      - learning.md
      - learning-at-scale.md
      - train.md
      - scoring.md
      - environment.md
      - cli.md
      - performance.md
      - paper.md
      - architecture.md
  - Reference:
      - reference/core.md
      - reference/model-based.md
      - reference/envs.md
      - reference/agents.md
      - reference/sb3.md
      - reference/regularizers.md
      - reference/optimizers.md
      - reference/figures.md
      - reference/errors.md

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/reference]
          options:
            docstring_style: numpy
            # Keywords that pass through **options are documented by name.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            merge_init_into_class: true
            filters: ["!^_"]
