site_name: torchbridge
site_description: Stochastic bridges and Schrödinger bridges over any linear system, in PyTorch
theme:
  name: material
  font: false
  features: [content.code.copy, navigation.sections]
nav:
  - Home: index.md
  - tutorial.md
  - choosing.md
  - learning.md
  - data.md
  - single-cell.md
  - frames.md
  - images.md
  - no-pairs.md
  - image-files.md
  - generating.md
  - training.md
  - own-loop.md
  - schedules.md
  - results.md
  - performance.md
  - paper.md
  - numerics.md
  - architecture.md
  - api.md
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.arithmatex: { generic: true }
extra_javascript:
  - https://cdnjs.cloudflare.com/ajax/libs/mathjax/3.2.2/es5/tex-mml-chtml.min.js
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            merge_init_into_class: true
            separate_signature: true
            heading_level: 3
            members_order: source
            filters:
              - "!^_"
              # Named for the other packages, and no part of the supported interface.
              - "!^(current_flow|overrides|plain_coefficients|state_layout|itinerary|flow_inputs|hidden_prior|about_start|constructor_arguments)$"
              - "!^(of_contents|changed|schema|provenance|only|only_rows|thinned_to|flattened|numbered|of_group|tags|place_of)$"
              - "!^(data_schema|row_coupling|kept_rows|has_growth|group_shares|through_moments|control_slope|checked_times|total_steps|steps_for|training_batch|validation_batch|redrawn|task|adapt|can_lack_condition)$"
