name: CI

on: [push, pull_request]

permissions:
  contents: read

jobs:
  test:
    runs-on: ubuntu-latest
    timeout-minutes: 60
    container:
      image: rust:1.95-bookworm
      # The tests make namespaces, use real time, and leave orphans for an init to collect.
      options: --privileged --init --shm-size 1g
    steps:
      - uses: actions/checkout@v5
      - run: .ci/run

  release:
    if: github.ref_type == 'tag'
    needs: test
    runs-on: ubuntu-latest
    timeout-minutes: 180
    container: debian:12
    permissions:
      contents: write
    steps:
      - uses: actions/checkout@v5
      - run: scripts/publish-release "$GITHUB_REF_NAME"
        env:
          GH_REPO: ${{ github.repository }}
          GH_TOKEN: ${{ github.token }}
