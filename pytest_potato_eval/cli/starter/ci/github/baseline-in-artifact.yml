# Each passing run on the default branch, except the weekly live one, becomes the baseline, as a workflow artifact.
# Give each suite `repeats: auto` in potato.yaml, so that a job repeats calls only while its verdict is unclear.
name: Evaluations

on:
  push:
    branches: [main, master]
  pull_request:
    branches: [main, master]
  merge_group:
  schedule:
    - cron: "17 4 * * 1"  # Make every model call, since replay cannot see a change in the model itself.
    - cron: "17 4 * * 4"  # Artifacts expire, so renew the baseline in quiet weeks too.
  workflow_dispatch:
    inputs:
      accept:
        description: Make this run the baseline, even if it is worse
        type: boolean
        default: false

permissions:
  actions: read
  contents: read
  pull-requests: write

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  evals:
    runs-on: ubuntu-latest
    env:
      LIVE: ${{ github.event.schedule == '17 4 * * 1' }}  # Keep this the same as the first cron above.
    steps:
      - uses: actions/checkout@v6
        with:
          persist-credentials: false
      - uses: actions/setup-python@v6
        with:
          python-version: "3.13"
      - run: pip install -r requirements.txt  # It lists pytest-potato-eval.
      - uses: OWNER/REPO@REF
        env:  # Forks get no secrets, and Dependabot gets only its own.
          OPENAI_API_KEY: ${{ secrets.OPENAI_API_KEY }}
        with:
          command: pytest potato.yaml ${{ env.LIVE == 'true' && '--potato-live' || '' }}
          baseline-from: artifact
          move-baseline: ${{ env.LIVE != 'true' }}
          accept: ${{ inputs.accept || false }}
          accept-label: accept-eval-change
