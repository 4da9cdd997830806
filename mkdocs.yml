site_name: fastpseudo
theme: readthedocs
validation:
  omitted_files: warn
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - choosing.md
  - diagnostics.md
  - report.md
  - grace.md
  - emulate.md
  - histories.md
  - examples.md
  - data.md
  - api.md
  - methods.md
  - validation.md
  - performance.md
  - kernels.md
  - architecture.md
  - Reference:
      - reference/entry-points.md
      - reference/results.md
      - reference/simulate.md
      - reference/kernels.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [., kernels]
          options:
            docstring_style: numpy
            docstring_options: {warn_missing_types: false}
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
