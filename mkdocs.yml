site_name: nsktr-jax
theme:
  name: material
  font: false
extra_css:
  - site.css
nav:
  - index.md
  - choosing.md
  - objects.md
  - components.md
  - batches.md
  - experiments.md
  - derivatives.md
  - warnings.md
  - files.md
  - instruments.md
  - command-line.md
  - saving.md
  - large-data.md
  - method.md
  - benchmarks.md
  - migrating.md
  - api.md
  - architecture.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            # Types are in the signatures, and a docstring may describe several parameters at once.
            docstring_options: {warnings: false}
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
