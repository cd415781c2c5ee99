site_name: mirror_polyak_jax
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [css/site.css]
hooks: [docs/hooks.py]
exclude_docs: |
  hooks.py
  __pycache__
nav:
  - index.md
  - examples.md
  - Problems:
      [any-function.md, constraints.md, kinks.md, large-problems.md, linear-models.md, sparse-models.md,
       geometries.md, lifting.md]
  - Using a solver:
      [methods.md, reading.md, statuses.md, progress.md, compiling.md, sweeps.md, derivatives.md, scaling.md,
       accelerators.md]
  - Training: [training.md, benchmarks-training.md]
  - Reference: [api.md, migrating.md, benchmarks.md, paper.md, architecture.md]
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - md_in_html
  - pymdownx.highlight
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
            separate_signature: true
            line_length: 80
            docstring_section_style: list
            extensions: [docs/hooks.py]
