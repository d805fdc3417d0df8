# The hooks run the tools of the active environment, so they are the checks of .ci/run: pip install -e ".[dev]"
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --force-exclude
        language: system
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: system
        types_or: [python, markdown]
      - id: mypy
        name: mypy
        entry: mypy
        language: system
        files: ^(pymc_saem/|pyproject\.toml)
        pass_filenames: false
      - id: layers
        name: imports follow the layers
        entry: lint-imports
        language: system
        files: ^(pymc_saem/|pyproject\.toml)
        pass_filenames: false
