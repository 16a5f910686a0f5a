site_name: BARM
site_description: Low-rank matrix recovery with no rank and no tuning
use_directory_urls: false
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy, search.highlight]
hooks: [docs/pages.py]
exclude_docs: "*.py\n__pycache__/"
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [src]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: {warnings: false}
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.snippets: {base_path: [examples], check_paths: true}
nav:
  - Home: index.md
  - start.md
  - gallery.md
  - glossary.md
  - Guide:
      - fill.md
      - tables.md
      - matrices.md
      - stacks.md
      - evaluation.md
      - inference.md
      - counterfactuals.md
      - films.md
      - structure.md
      - ratings.md
      - rectification.md
      - files.md
      - cluster.md
      - troubleshooting.md
      - migrating.md
  - Reference:
      - python.md
      - commands.md
      - changelog.md
  - Background:
      - method.md
      - benchmarks.md
      - data.md
      - reproduction.md
      - architecture.md
