site_name: schurcast
site_description: Exact frequency scans and seasonal forecasts
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
nav:
  - Overview: index.md
  - Tutorial: tutorial.md
  - Guides:
      - Scans: scans.md
      - Correlated noise: noise.md
      - Named lines: lines.md
      - Surveys: surveys.md
      - Cubes, known periods and spectrograms: cubes.md
      - Periods of variable stars: periods.md
      - Forecasts: forecasts.md
      - Files: files.md
      - GPU: gpu.md
      - Worked examples: examples.md
  - The four papers:
      - Reproducing them: papers.md
      - Harmonic: harmonic.md
      - Periodic: periodic.md
      - NullSpace: nullspace.md
      - Skeleton: skeleton.md
  - Measurements:
      - Performance: performance.md
      - Accuracy: accuracy.md
  - Reference:
      - API: api.md
      - Mathematics: mathematics.md
      - Glossary: glossary.md
      - References: references.md
      - Development: development.md
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions:
  - toc: { permalink: true, toc_depth: 3 }
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [engine]
          options:
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            separate_signature: true
            show_if_no_docstring: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
