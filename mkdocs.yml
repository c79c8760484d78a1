site_name: pyomo-dw
site_description: Automatic Dantzig-Wolfe decomposition for Pyomo
use_directory_urls: false
strict: true
theme:
  name: readthedocs
  highlightjs: false
  navigation_depth: 2
markdown_extensions:
  - pymdownx.highlight: {noclasses: true}
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options: {show_source: false, show_root_heading: true, show_bases: false, show_if_no_docstring: true, members_order: source, heading_level: 2, merge_init_into_class: false, filters: ["!^_"]}
  - mkdocs-jupyter: {include: ["*.ipynb"], execute: false, cache: false}
nav:
  - index.md
  - getting-started.md
  - A tour in a notebook: notebooks/tour.ipynb
  - will-it-help.md
  - Using it:
      - options.md
      - models.md
      - structure.md
      - command.md
      - callbacks.md
      - re-solving.md
      - transformation.md
      - scaling-out.md
      - api.md
  - Troll:
      - troll.md
      - troll-field.md
      - troll-tables.md
      - troll-plan.md
      - troll-model.md
      - troll-table-3.md
  - Inside:
      - benchmarks.md
      - algorithm.md
      - architecture.md
