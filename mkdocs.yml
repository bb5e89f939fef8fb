site_name: jaxrobust
site_description: Optimization under uncertainty for costly simulators, in functional JAX
strict: true
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false  # so that the site fetches nothing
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
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            docstring_options: {warnings: false}
nav:
  - index.md
  - Tutorials:
      - tutorials/engineering.md
      - tutorials/frame.md
      - tutorials/research.md
  - How to:
      - how-to/state.md
      - how-to/inputs.md
      - how-to/curves.md
      - how-to/warnings.md
      - how-to/reliability.md
      - how-to/trade-offs.md
      - how-to/programs.md
      - how-to/other-models.md
      - how-to/campaigns.md
      - how-to/stopping.md
      - how-to/workers.md
      - how-to/verify.md
      - how-to/differentiate.md
      - how-to/pure-functions.md
      - how-to/studies.md
      - how-to/extend.md
      - how-to/rules.md
      - how-to/models.md
  - Methods:
      - methods/kriging.md
      - methods/algorithms.md
      - methods/local.md
      - methods/published.md
      - methods/cheap.md
  - Results:
      - results/defaults.md
      - results/curves.md
      - results/many-variables.md
      - results/papers.md
      - results/performance.md
      - results/problems.md
  - Reference:
      - reference/api.md
      - reference/command.md
      - reference/problem-file.md
      - reference/solver-files.md
      - reference/tables.md
      - reference/formats.md
      - reference/limits.md
      - reference/compiling.md
      - reference/glossary.md
      - reference/architecture.md
      - reference/contributing.md
