name: Tests

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  tests:
    strategy:
      fail-fast: false
      matrix:
        os: [ubuntu-latest, windows-latest, macos-latest]
        python: ["3.11", "3.13"]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 60
    defaults:
      run:
        shell: bash
    steps:
      # The tests compare bytes, so line ends must stay as they are.
      - run: git config --global core.autocrlf false
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
          cache: pip
          cache-dependency-path: constraints.txt
      - uses: actions/setup-node@v4
        with:
          node-version: 22

      - name: Install Redis and Qt's libraries
        if: runner.os == 'Linux'
        run: |
          sudo apt-get update -qq
          sudo apt-get install -y -qq --no-install-recommends redis-server \
            libegl1 libgl1 libxkbcommon0 libdbus-1-3 libfontconfig1 fonts-dejavu-core
      - name: Install Redis
        if: runner.os == 'macOS'
        run: brew install redis

      - name: Lint
        if: runner.os == 'Linux' && matrix.python == '3.11'
        run: make lint PYTHON=python
      - name: Test
        if: runner.os != 'Windows'
        run: make test PYTHON=python
        env:
          QUIETWORK_TESTS_NEED_EVERYTHING: "1"

      # The Makefile knows only POSIX environments. The tests of Redis and Node skip here.
      - name: Test on Windows
        if: runner.os == 'Windows'
        run: |
          python -m pip install --quiet 'pip>=25.1'
          python -m pip install --quiet -c constraints.txt --group dev \
            -e '.[anthropic,desktop,mcp,ollama,openai,redis]'
          python -m pytest -n 3 --dist worksteal --timeout 600
