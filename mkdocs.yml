site_name: mvnjax
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
extra_css: [wide.css]
nav:
  - Getting started: index.md
  - Tables with holes:
      - Fitting a table: tables.md
      - Inference: inference.md
      - Many tables: many.md
      - The command line: cli.md
  - Factor, path and growth models: sem.md
  - Trials:
      - Repeated measures: repeated.md
      - Dropouts who did worse: dropouts.md
  - Covariances and pipelines:
      - Heavy tails and short tables: covariances.md
      - Moving windows and filters: pipelines.md
      - Factors and PCA: factors.md
      - Several classes: groups.md
      - scikit-learn and plots: ecosystem.md
  - In JAX programs: jax.md
  - GPU and TPU: devices.md
  - A model of your own: models.md
  - Tutorials:
      - A whole analysis: tutorials/airquality.ipynb
      - A questionnaire with holes: tutorials/questionnaire.ipynb
      - The power of a trial: tutorials/power.ipynb
      - A covariance of returns: tutorials/returns.ipynb
      - Classifying rows with holes: tutorials/classes.ipynb
      - A simulation study: tutorials/simulation_study.ipynb
      - Training through the fit: tutorials/training_through_the_fit.ipynb
      - Missing targets: tutorials/missing_targets.ipynb
      - A mixture with holes: tutorials/mixture.ipynb
      - A rolling covariance: tutorials/rolling.ipynb
      - Dynamic factors: tutorials/dynamic_factors.ipynb
  - Reference:
      - API reference: api.md
      - Troubleshooting: troubleshooting.md
      - Performance: performance.md
      - Methods: methods.md
      - Reproducing R: validation.md
      - Moving from pystatistics: pystatistics.md
  - Development:
      - Architecture: architecture.md
      - Contributing: contributing.md
validation:
  anchors: warn
  omitted_files: warn
markdown_extensions:
  - pymdownx.superfences
hooks: [docs/hook.py]
exclude_docs: "*.py\n__pycache__/"
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            heading_level: 3
            members_order: source
            filters: ["!^_", "!^(init|step|finish|begin|floats_needed|finds_maximum|rows)$"]
