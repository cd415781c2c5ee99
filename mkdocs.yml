site_name: mirror_polyak_jax
theme:
  name: material
  font: false
nav:
  - index.md
  - Problems: [linear-models.md, sparse-models.md, any-function.md, geometries.md, lifting.md]
  - Using a solver:
      [methods.md, statuses.md, progress.md, sweeps.md, derivatives.md, scaling.md, training.md]
  - Reference: [api.md, migrating.md, benchmarks.md, paper.md, architecture.md]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - md_in_html
  - pymdownx.superfences
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            members: false
