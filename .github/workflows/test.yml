name: test

on:
  push:
    branches: [main]
  pull_request:

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
        with:
          fetch-depth: 0
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: .ci/run

  wheels:
    runs-on: ubuntu-latest
    timeout-minutes: 45
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update && sudo apt-get install -y qemu-user libc6-arm64-cross wine
      - run: make test-foreign
      - uses: actions/upload-artifact@v4
        with:
          name: dist
          path: dist/

  # Each system tests the wheel that was built for it, and then, with a compiler, its own build.
  systems:
    needs: wheels
    strategy:
      fail-fast: false
      matrix:
        include:
          - { os: ubuntu-latest, wheel: manylinux_2_17_x86_64 }
          - { os: ubuntu-24.04-arm, wheel: manylinux_2_17_aarch64 }
          - { os: macos-latest, wheel: macosx_11_0_arm64 }
          - { os: windows-latest, wheel: win_amd64 }
    runs-on: ${{ matrix.os }}
    timeout-minutes: 45
    defaults:
      run:
        shell: bash
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - uses: actions/download-artifact@v4
        with:
          name: dist
          path: dist
      - run: python -m pip install dist/*${{ matrix.wheel }}.whl pytest
      - name: Test the wheel
        run: |
          rm -r torch_dolsbl
          dolsbl --version | grep -F "native ("
          dolsbl check --device cpu
          python -m pytest tests/native/test_native.py tests/bayes/test_sampler.py
      - name: Build from source
        if: runner.os != 'Windows'
        run: |
          python -m pip install --force-reinstall --no-deps dist/*.tar.gz
          dolsbl --version | grep -F "native ("
          dolsbl check --device cpu
