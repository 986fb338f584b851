# The baseline is committed in eval_store/. A pull request is judged by the one on its base branch.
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

permissions:
  contents: read
  pull-requests: write

concurrency:
  group: ${{ github.workflow }}-${{ github.ref }}
  cancel-in-progress: ${{ github.event_name == 'pull_request' }}

jobs:
  evals:
    runs-on: ubuntu-latest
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
          command: pytest potato.yaml ${{ github.event_name == 'schedule' && '--potato-live' || '' }}
          # Add this label and re-run the job to accept a change. The next push is gated again.
          accept-label: accept-eval-change
