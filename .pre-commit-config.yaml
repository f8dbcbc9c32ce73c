# The hooks use the tools that `make lint` installs in .venv, so they always agree with CI.
repos:
  - repo: local
    hooks:
      - {id: ruff, name: ruff, entry: .venv/bin/ruff check --fix, language: system, types: [python]}
      - {id: format, name: ruff format, entry: .venv/bin/ruff format, language: system, types: [python]}
      - {id: imports, name: import layers, entry: .venv/bin/lint-imports, language: system, types: [python], pass_filenames: false}
      - {id: mypy, name: mypy, entry: .venv/bin/mypy, language: system, types: [python], pass_filenames: false}
