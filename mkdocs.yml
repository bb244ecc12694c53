site_name: fwsolve
site_dir: build/site
strict: true
use_directory_urls: false  # so that the site opens from a folder, with no server
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the web
hooks: [docs/site/pages.py]
exclude_docs: /site/
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.highlight: { noclasses: true }
  - pymdownx.superfences

plugins:
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [docs/site/docstrings.py]
            docstring_options: { warn_missing_types: false }
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            inherited_members: true
            members_order: source
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_heading: true
            show_source: false

nav:
  - index.md
  - Learn: [tutorial-grid.md, tutorial-research.md, convergence.md, glossary.md]
  - Grids:
      - commands.md
      - study-file.md
      - cases.md
      - wind.md
      - conductors.md
      - outages.md
      - capacity.md
      - taylor.md
      - sweeps.md
  - Any SDE: [python.md, escapes.md, probabilities.md, reference.md]
  - The project: [method.md, performance.md, architecture.md, CHANGELOG.md]
