site_name: thzjrc
site_dir: build/manual
use_directory_urls: false  # so that it opens from the disk
strict: true
theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
nav:
  - index.md
  - Start: [primer.md, getting-started.md, gallery.md]
  - Guides: [datasets.md, training.md, evaluating.md, extending.md, own-task.md]
  - Real data: [own-channels.md, pilots.md, sensing.md, tracking.md, real-arrays.md]
  - Results: [leaderboards.md, paper.md, benchmarks.md]
  - Reference: [configuration.md, model.md, python.md, reference.md, formats.md, code-map.md, glossary.md]
validation:
  omitted_files: warn
  anchors: warn
extra_css: [tables.css]
markdown_extensions:
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [build/site]  # the wheel, where the mapped folders lie inside the package
          options:
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_if_no_docstring: true
            separate_signature: true
            show_signature_annotations: true
            members_order: source
            filters: ["!^_", "^__call__$"]
