site_name: jaxmc
site_description: Fast, differentiable Monte Carlo on JAX
theme:
  name: mkdocs
  navigation_depth: 2

exclude_docs: |
  *.py
  __pycache__/

validation:
  omitted_files: warn
  anchors: warn

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_section_style: list
            extensions: [docs/struct_signatures.py]
            filters: public
            inherited_members: false
            merge_init_into_class: true
            separate_signature: true
            show_source: false

nav:
  - Start:
      - index.md
      - choosing.md
      - interop.md
      - modules.md
      - migrating.md
      - limits.md
      - benchmarks.md
      - architecture.md
  - Chains:
      - sampling.md
      - hierarchies.md
      - estimated-targets.md
      - warnings.md
      - kernels.md
      - composing.md
      - ensembles.md
      - transformations.md
      - devices.md
      - long-runs.md
      - storage.md
  - Methods:
      - derivatives.md
      - estimating.md
      - importance.md
      - particles.md
      - approximations.md
      - exact.md
      - optimizing.md
  - Tools:
      - diagnostics.md
      - plots.md
      - densities.md
      - discrepancy.md
      - finite-chains.md
      - generators.md
      - models.md
  - Reference:
      - api/jaxmc.md
      - api/adapt.md
      - api/approx.md
      - api/constraints.md
      - api/core.md
      - api/density.md
      - api/diagnostics.md
      - api/diff.md
      - api/discrepancy.md
      - api/ensemble.md
      - api/exact.md
      - api/integrate.md
      - api/interop.md
      - api/markov.md
      - api/mcmc.md
      - api/models.md
      - api/optimize.md
      - api/plot.md
      - api/rng.md
      - api/smc.md
