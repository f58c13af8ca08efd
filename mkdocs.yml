site_name: cvxmsbp
theme:
  name: mkdocs
  highlightjs: false
  navigation_depth: 3
extra_css: [api.css]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            filters: ["!^_"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_labels: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - For CVXPY users:
      [composing.md, preferences.md, solving.md, proof.md, examples.md, model.md, algorithm.md, performance.md]
  - For advisers:
      [tutorial.md, orders.md, accounts.md, mandates.md, data.md, forecasts.md, backtests.md, studies.md, esg.md, findings.md]
  - api.md
  - contributing.md
