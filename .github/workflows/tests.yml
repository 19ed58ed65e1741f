name: tests

on:
  push:
    branches: [main]
  pull_request:
  schedule:
    - cron: "17 4 * * 1" # A new release of a dependency can break us with no commit of ours.

permissions:
  contents: read

defaults:
  run:
    shell: bash

jobs:
  newest:
    name: ${{ matrix.os }}, newest Python and packages
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.x"
          check-latest: true
      - name: Install from git, and analyse a model as a new user would
        working-directory: ${{ runner.temp }}
        run: |
          url=$(python -c 'import os, pathlib; print(pathlib.Path(os.environ["GITHUB_WORKSPACE"]).as_uri())')
          python -m pip install "git+$url@$GITHUB_SHA"
          evodyn analyze gaussian_competition > verdict.txt
          grep "a branching point" verdict.txt
      - run: python -m pip install -e ".[dev]"
      - run: python -m pytest -q -ra -n auto --dist worksteal
        env:
          PYTHONUTF8: "1" # for the files that tests write; those of code pages set their own

  lowest:
    name: ${{ matrix.os }}, Python 3.11 and the lowest packages
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, macos-latest, windows-latest]
    steps:
      - uses: actions/checkout@v5
      - uses: actions/setup-python@v6
        with:
          python-version: "3.11"
      - run: python -m pip install packaging
      - run: python .ci/lowest.py > lowest.txt
      - run: python -m pip install -c lowest.txt ".[test]"
      - run: pytest -q -ra -n auto --dist worksteal @tests/selection.txt
        env:
          PYTHONUTF8: "1"
