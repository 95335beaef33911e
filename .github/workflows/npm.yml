name: npm packages

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  pack:
    strategy:
      fail-fast: false
      matrix:
        # The server needs the glibc that it was built with, or a later one.
        os: [ubuntu-22.04, ubuntu-22.04-arm, macos-latest, macos-15-intel, windows-latest]
    runs-on: ${{ matrix.os }}
    timeout-minutes: 30
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/setup-node@v4
        with:
          node-version: 22

      # What `make npm` does. The Makefile knows only POSIX environments.
      - name: Build
        run: |
          python -m pip install --quiet -c constraints.txt pyinstaller -e .
          python proto/node/platform/pack.py dist
      - name: Install outside the checkout, and run the example
        run: |
          mkdir "$RUNNER_TEMP/My App"
          cp dist/*.tgz docs/examples/node-host/{host.js,package.json} "$RUNNER_TEMP/My App"
          cd "$RUNNER_TEMP/My App"
          npm install --ignore-scripts --no-audit --no-fund ./*.tgz
          python -m pip uninstall --quiet --yes quietwork
          node host.js .
      - uses: actions/upload-artifact@v4
        with:
          name: npm-${{ matrix.os }}
          path: dist/*.tgz
          if-no-files-found: error
