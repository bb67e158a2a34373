# `make docs` builds the manual into site/. docs/hooks.py adds the README, formulas and docstrings.
site_name: flowopt
site_description: Constrained optimisation by following differential equations, in JAX
# Plain file names let a browser open the site from disk.
use_directory_urls: false
hooks: [docs/hooks.py]
watch: [README.md, flowopt]
exclude_docs: |
  hooks.py
  __pycache__/

nav:
  - Home: index.md
  - Tutorial: tutorial.md
  - Guides:
      - choosing.md
      - trajectories.md
      - experiments.md
      - analysis.md
      - plots.md
      - own_flow.md
      - running.md
      - statuses.md
      - engineering.md
      - derivatives.md
      - batches.md
      - fitting.md
      - large.md
      - kinks.md
      - tracking.md
      - control.md
      - notebooks.md
  - Background:
      - methods.md
      - stopping.md
      - papers.md
      - benchmarks.md
      - architecture.md
  - API reference: api.md

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections]
extra_css: [style.css]

markdown_extensions:
  - admonition
  - pymdownx.highlight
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
            docstring_style: google
            # An Equinox module takes its fields as arguments, with no __init__ to check them against.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            docstring_section_style: list
            extensions: ["docs/hooks.py:AdaptDocstrings"]
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
