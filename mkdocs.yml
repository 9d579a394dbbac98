site_name: torchprox
use_directory_urls: false
theme:
  name: mkdocs
  highlightjs: false
  navigation_depth: 3
extra_css: [style.css]
nav:
  - Start: index.md
  - Jobs:
      - optimizers.md
      - fitting.md
      - sparsity.md
      - pruning.md
      - export.md
      - tutorial.md
  - Gallery: gallery.md
  - Reference:
      - api.md
      - terms.md
      - closures.md
      - operators.md
      - training-stacks.md
      - command-line.md
      - methods.md
      - architecture.md
      - upgrading.md
  - Measurements:
      - results.md
      - papers.md
      - performance.md
validation:
  omitted_files: warn
  anchors: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            docstring_section_style: list
            docstring_options: { warn_unknown_params: false }
