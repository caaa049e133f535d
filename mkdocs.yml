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
nav:
  - index.md
  - Using it:
      - choosing.md
      - migrating.md
      - streams.md
      - libraries.md
      - diagnostics.md
      - guarantee.md
      - extending.md
      - sharding.md
      - checkpoints.md
  - How it works:
      - leashed-cocob.md
      - leashed-adam.md
      - leashed-soap.md
      - paper.md
  - Measurements:
      - benchmarks.md
      - benchmark-method.md
      - regret.md
      - speed.md
      - reliability.md
  - api.md
  - contributing.md
