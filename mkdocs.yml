site_name: ot_jax
theme:
  name: readthedocs
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_unknown_params: false
validation:
  anchors: warn
nav:
  - index.md
  - sinkhorn.md
  - unbalanced.md
  - transport.md
  - exact.md
  - line.md
  - barycenters.md
  - free.md
  - multiscale.md
  - derivatives.md
  - failures.md
  - compiling.md
  - accelerators.md
  - migrating.md
  - benchmarks.md
  - architecture.md
  - api.md
