site_name: fastpseudo
theme: readthedocs
extra_css: [site.css]
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - registry.md
      - trial.md
      - grace.md
      - emulate.md
      - histories.md
      - claims.md
      - benefit.md
  - For every study:
      - choosing.md
      - data.md
      - diagnostics.md
      - report.md
  - Reference:
      - glossary.md
      - equivalents.md
      - api.md
      - kernels.md
      - reference/entry-points.md
      - reference/results.md
      - reference/simulate.md
      - Kernels in full: reference/kernels.md
  - Explanations:
      - methods.md
      - validation.md
      - performance.md
      - architecture.md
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
            inherited_members: true
            filters: ["!^_"]
