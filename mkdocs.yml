site_name: gpusketch
site_dir: build/site
strict: true
theme: readthedocs
exclude_docs: |
  *.py
  __pycache__/

nav:
  - Start: index.md
  - Jobs:
      - guide.md
      - accuracy.md
      - streams.md
      - activations.md
      - solvers.md
      - leverage.md
      - lowrank.md
      - sketches.md
      - scaling.md
      - cli.md
      - gpu.md
  - Reference:
      - api.md
      - benchmarks.md
      - measurements.md
      - method.md
      - format.md
      - architecture.md

validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            # The descriptions of shared arguments are put in at import, so the modules are loaded and not parsed.
            force_inspection: true
            extensions: [docs/inspection.py]
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
            filters: ["!^_", "!^set_.*_request$"]
            heading_level: 3
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
