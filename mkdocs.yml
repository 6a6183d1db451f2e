site_name: jasr
site_description: Robust, adaptive HMM speech recognition in JAX
site_dir: build/site
# With links to files, the site can be read from disk with no server.
use_directory_urls: false
exclude_docs: |
  hooks.py
  __pycache__/

theme:
  name: material
  # Web fonts would be fetched from the network.
  font: false
  features: [content.code.copy, navigation.footer, navigation.tabs]

# The hooks fill in "API reference", and copy in the files outside docs/ that pages link to.
hooks: [docs/hooks.py]

nav:
  - Home: index.md
  - Tutorials:
      - Your own corpus: tutorial.md
      - Aligning speech: aligning.md
      - The recogniser in Python: python.md
      - jasr in your JAX project: jax-tutorial.md
  - How-to guides:
      - Add a method: extending.md
      - Run a sweep or use a cluster: scale.md
      - Train your own network: neural.md
      - Decode a CTC network's scores: ctc.md
      - Build graphs for your own scores: graphs.md
      - Fit and sample a general HMM: hmms.md
      - Recognise a large vocabulary: vocabulary.md
      - Troubleshooting: troubleshooting.md
      - Contributing: repository/CONTRIBUTING.md
  - Reference:
      - Commands: commands.md
      - Configs: configs.md
      - Formats: formats.md
      - Python API: api.md
      - From the papers to the code: equations.md
      - Results: results.md
      - Glossary: glossary.md
      - Release notes: release-notes.md
  - Explanation:
      - Training and search: training.md
      - Adaptation and mixed corpora: cross-corpus.md
      - Discriminative training: discriminative.md
      - Noise: splice.md
      - Robust training: bpc.md
      - Learned units and lexicons: subwords.md
      - Architecture: architecture.md

validation:
  absolute_links: warn
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn
not_in_nav: /repository/

markdown_extensions:
  - admonition
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      # Headings get the anchors that GitHub gives them.
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: google
            docstring_section_style: list
            docstring_options: { returns_multiple_items: false, returns_named_value: false, warn_missing_types: false }
            line_length: 90
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
