name: tests

on:
  push:
    branches: [main]
  pull_request:
  # A new release of a dependency can break installation without any commit here.
  schedule:
    - cron: "0 5 * * 1"

permissions:
  contents: read

jobs:
  quick:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.14"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - name: Install torch without CUDA
        if: runner.os == 'Linux'
        run: >-
          pip install --no-deps -c constraints.txt
          --index-url https://download.pytorch.org/whl/cpu torch torchvision
      - run: pip install -c constraints.txt -e ".[dev]"
      - run: qgnn demo
      - run: pytest -n auto -m "not long"

  newest:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.14"
      - run: pip install -c constraints.txt uv
      - run: python .ci/check_install.py

  long:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: make lint check-wheels data test-long
