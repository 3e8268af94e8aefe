site_name: casgrey
site_description: Grey-box modelling on CasADi and IPOPT
strict: true
theme:
  name: material
  font: false
  features: [navigation.sections, content.code.copy]
validation:
  omitted_files: warn
  anchors: warn
markdown_extensions: [tables, pymdownx.highlight, pymdownx.superfences, toc]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            separate_signature: true
            show_source: false
            show_bases: false
            members_order: alphabetical
            merge_init_into_class: true
            filters: ["!^_", "!^problem$"]
nav:
  - index.md
  - tutorial.md
  - gallery.md
  - Models and data: [modelling.md, hybrid.md, modelica.md, fmu.md, data.md, readings.md, petab.md]
  - Estimation: [which-method.md, methods.md, amle.md, pem.md, troubleshooting.md]
  - Using a fit: [validation.md, suggest.md, derived.md, linearization.md, studies.md, control.md, reports.md, saved-fits.md]
  - Evidence: [benchmarks.md, papers.md]
  - Look-up: [reference.md, api.md, architecture.md]
