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
markdown_extensions:
  - attr_list
extra_css:
  - tables.css
validation:
  anchors: warn
nav:
  - index.md
  - Solvers:
      - sinkhorn.md
      - unbalanced.md
      - transport.md
      - exact.md
      - gromov.md
      - line.md
      - barycenters.md
      - free.md
      - toolbox.md
  - In practice:
      - derivatives.md
      - failures.md
      - compiling.md
      - multiscale.md
      - accelerators.md
      - migrating.md
  - Gallery:
      - All tasks: gallery/index.md
      - gallery/colours.md
      - gallery/colour_transfer.md
      - gallery/outliers.md
      - gallery/partial.md
      - gallery/flow_matching.md
      - gallery/shapes.md
      - gallery/ellipses.md
      - gallery/debiasing.md
      - gallery/volumes.md
      - gallery/dictionary.md
      - gallery/palettes.md
      - gallery/embedding.md
      - gallery/surface.md
      - gallery/free.md
      - gallery/soft.md
      - gallery/pairwise.md
      - gallery/convergence.md
      - gallery/damping.md
  - Reference:
      - api.md
      - benchmarks.md
      - gpu.md
      - architecture.md
      - extending.md
