# The manual as a site: `mkdocs build -f .ci/mkdocs.yml`, or `mkdocs serve -f .ci/mkdocs.yml`.
site_name: qbt
docs_dir: ../docs
site_dir: ../build/site
strict: true
use_directory_urls: false
exclude_docs: __pycache__/
extra_css: [site.css]
hooks: [site_hooks.py]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false  # The pages ask no other host for anything.
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true, toc_depth: 3}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # tests/test_package.py checks that the docstrings list their parameters.
            docstring_options: {warnings: false}
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_labels: false
            show_attribute_values: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false

nav:
  - First steps:
      - index.md
      - tutorial.md
  - Tasks:
      - grids.md
      - reducing.md
      - security.md
      - embedding.md
      - examples/index.md
  - The method:
      - method.md
      - method-detailed.md
      - method-systems.md
      - paper.md
  - Reference:
      - reference.md
      - api.md
      - command.md
      - devices.md
      - formats.md
      - psse.md
  - Performance:
      - performance.md
  - Contributing:
      - contributing.md
      - architecture.md
