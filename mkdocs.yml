site_name: qshotopt
site_description: Shot-frugal optimizers for variational circuits in Qiskit
site_dir: build/site
strict: true
use_directory_urls: false # So that the pages also open from disk, without a server.
exclude_docs: |
  site/*.py
  __pycache__/
hooks: [docs/site/pages.py]
watch: [README.md, CONTRIBUTING.md, notebooks, qshotopt]
extra_css: [site/style.css]

validation:
  omitted_files: info
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy, search.highlight]
  palette:
    - { media: "(prefers-color-scheme: light)", scheme: default, primary: blue grey, accent: blue }
    - { media: "(prefers-color-scheme: dark)", scheme: slate, primary: blue grey, accent: blue }

markdown_extensions:
  - tables
  - toc: { permalink: true, toc_depth: 3, slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } }
  - pymdownx.arithmatex: { generic: true, inline_syntax: [dollar], block_syntax: [dollar] }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            extensions: [dataclasses, docs/site/docstrings.py]
            docstring_options: { warnings: false } # One entry may describe several arguments.
            docstring_section_style: list
            filters: ["!^_"]
            members_order: source
            inherited_members: [paper]
            show_bases: false
            separate_signature: true
            show_signature_annotations: true
            merge_init_into_class: true
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_symbol_type_heading: true
            line_length: 90

nav:
  - Home: index.md
  - Tutorials:
      - VQE within a budget: notebooks/1-vqe.md
      - A molecule: notebooks/6-molecule.md
      - A classifier: notebooks/2-classifier.md
      - Noise and mitigation: notebooks/3-noise-and-mitigation.md
      - IBM Runtime: notebooks/4-ibm-runtime.md
      - A comparison: notebooks/5-comparing.md
  - How-to guides:
      - SciPy and your own cost function: scipy.md
      - Energies and their error bars: energies.md
      - Molecules: molecules.md
      - VQE, QAOA and other algorithms: qiskit-algorithms.md
      - Learning from data: learning.md
      - Noise and hardware: hardware.md
      - Error mitigation: mitigation.md
      - Choosing and comparing optimizers: choosing.md
      - Your own optimizer: extending.md
      - Contributing: contributing.md
  - Reference:
      - Runs: runs.md
      - Objectives: objectives.md
      - The embedded simulator: simulator.md
      - Command line: command-line.md
      - File formats: file-formats.md
      - Python API:
          - All names: api/index.md
          - Optimizers: api/optimizers.md
          - Runs and results: api/runs.md
          - Objectives and losses: api/objectives.md
          - Estimates and mitigation: api/estimation.md
          - Devices and simulation: api/execution.md
          - Models and studies: api/studies.md
  - Explanation:
      - The defaults: defaults.md
      - Gradients: gradients.md
      - Benchmarks: benchmarks.md
      - The papers: papers.md
      - Architecture: architecture.md
