# Four jobs run the examples, and a fifth gates them. Make `evals` the required check.
# With `repeats: auto`, a shard takes all `max_repeats` rounds, since it cannot see the whole verdict.
name: Evaluations

on:
  push:
    branches: [main, master]
  pull_request:
    branches: [main, master]
  merge_group:
  schedule:
    - cron: "17 4 * * 1"  # Make every model call, since replay cannot see a change in the model itself.

permissions:
  contents: read
  pull-requests: read

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  shard:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        shard: [1, 2, 3, 4]
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: pip install -r requirements.txt  # It lists pytest-potato-eval.
      # A shard needs the trusted baseline too, to score its outputs with any evaluator that has changed.
      - uses: OWNER/REPO@REF
        env:  # Forks get no secrets, and Dependabot gets only its own.
          OPENAI_API_KEY: ${{ secrets.OPENAI_API_KEY }}
        with:
          name: evals  # That of the job that merges.
          command: >-
            potato-eval run agent-eval-v1@prod --shard ${{ matrix.shard }}/4
            ${{ github.event_name == 'schedule' && '--live' || '' }}
          comment: false
          accept-label: accept-eval-change

  evals:
    needs: shard
    if: always()  # GitHub counts a skipped job as a pass. With a shard missing, the merge must run and fail.
    runs-on: ubuntu-latest
    permissions:
      contents: read
      pull-requests: write
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: pip install -r requirements.txt  # It lists pytest-potato-eval.
      - uses: actions/download-artifact@v8
        continue-on-error: true
        with:
          pattern: potato-eval-reports-evals-shard-*
          path: ${{ runner.temp }}/shards
      - uses: OWNER/REPO@REF
        env:  # Forks get no secrets, and Dependabot gets only its own.
          OPENAI_API_KEY: ${{ secrets.OPENAI_API_KEY }}
        with:
          command: potato-eval experiment merge '${{ runner.temp }}/shards'
          accept-label: accept-eval-change
