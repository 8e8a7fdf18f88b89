site_name: simstudy
docs_dir: ../docs
site_dir: ../site
use_directory_urls: false
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
nav:
  - index.md
  - tutorial.md
  - audit.md
  - study-file.md
  - advice.md
  - closed-loop.md
  - own-stock.md
  - estimators.md
  - models.md
  - fleets-and-tags.md
  - diagnostics.md
  - metrics.md
  - cube.md
  - clusters.md
  - extending.md
  - api.md
  - performance.md
  - architecture.md
