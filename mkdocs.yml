site_name: cvxmsbp
theme:
  name: mkdocs
  highlightjs: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Home: index.md
  - Using it: [composing.md, preferences.md, data.md, esg.md, studies.md, mandates.md, orders.md, command.md]
  - Background: [model.md, algorithm.md, findings.md, performance.md]
  - api.md
  - contributing.md
