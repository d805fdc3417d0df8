site_name: pymc-saem
site_description: Maximum-likelihood fitting of nonlinear mixed-effects models written in PyMC

theme:
  name: readthedocs
  highlightjs: false

nav:
  - Overview: index.md
  - Start:
      - tutorial.md
      - models.md
      - migrating.md
      - lme4.md
  - Guides:
      - results.md
      - diagnostics.md
      - event-tables.md
      - pharmacokinetics.md
      - dosing.md
      - censoring.md
      - studies.md
      - long-fits.md
      - sampling.md
      - troubleshooting.md
  - Look-up:
      - reference.md
      - glossary.md
      - limits.md
      - algorithm.md
      - papers.md
      - benchmarks.md
      - architecture.md
      - compiler.md

validation:
  omitted_files: warn
  anchors: warn

markdown_extensions:
  - admonition
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            show_bases: false
            docstring_options:
              warn_missing_types: false
            heading_level: 3
            separate_signature: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
