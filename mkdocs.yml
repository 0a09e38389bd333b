site_name: bilevel-lightning
site_description: Bilevel optimization and meta-learning on PyTorch Lightning
site_dir: build/site
exclude_docs: __pycache__/

theme:
  name: material
  font: false  # so that the pages ask no other server for anything
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
extra_css: [style.css]

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {warn_missing_types: false, warn_unknown_params: false}
            docstring_section_style: list
            heading_level: 2
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: true
            show_root_full_path: false
            show_root_heading: true
            show_source: false

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.snippets: {base_path: [docs], check_paths: true}
  - pymdownx.superfences
  - toc: {permalink: true}

validation:
  anchors: warn
  omitted_files: warn
  unrecognized_links: warn

nav:
  - Start: index.md
  - Tutorials:
      - tutorials/first-steps.md
      - tutorials/bilevel-problem.md
      - tutorials/own-method.md
      - tutorials/coming-from.md
  - Examples:
      - examples/wrong_labels.md
      - examples/regularizer.md
      - examples/distillation.md
      - examples/maml_regression.md
      - examples/few_shot_texts.md
      - examples/score_data.md
      - examples/own_solver.md
  - How to:
      - pretrained.md
      - unlabelled.md
      - rejection.md
      - hub.md
      - few-shot.md
      - papers.md
      - large-data.md
      - own-problem.md
      - selection.md
      - through-training.md
      - mixtures.md
      - streams.md
      - speed.md
      - large-models.md
      - clusters.md
      - files.md
      - tuning.md
      - checking.md
      - solvers.md
      - troubleshooting.md
  - Explanations:
      - choosing.md
      - method.md
      - results.md
      - architecture.md
  - Reference:
      - glossary.md
      - reference/command.md
      - reference/configs.md
      - data.md
      - lightning.md
      - Python:
          - reference/modules.md
          - reference/solvers.md
          - reference/methods.md
          - reference/tasks.md
          - reference/extending.md
