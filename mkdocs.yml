site_name: cvxmsbp
theme:
  name: readthedocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - composing.md
  - model.md
  - algorithm.md
  - data.md
  - esg.md
  - studies.md
  - command.md
  - findings.md
  - performance.md
  - api.md
  - contributing.md
