site_name: optax_leashed
theme:
  name: material
  font: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_toc_entry: false
            show_source: false
            show_signature_annotations: false
            separate_signature: true
hooks:
  - scripts/site_links.py
nav:
  - index.md
  - concepts.md
  - recipes.md
  - libraries.md
  - troubleshooting.md
  - rules.md
  - guarantee.md
  - extending.md
  - sharding.md
  - checkpoints.md
  - paper.md
  - proofs.md
  - api.md
