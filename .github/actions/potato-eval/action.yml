name: potato-eval
description: >-
  Gate on LLM and agent evaluations, against a baseline that the pull request cannot replace.
  Check out the repository and install pytest-potato-eval first.

inputs:
  command:
    description: One pytest or potato-eval command, with no shell syntax. The action adds the report options.
    required: true
  working-directory:
    description: The folder that has potato.yaml.
    default: .
  baseline-from:
    description: Where the baseline is kept, `git` or `artifact`.
    default: git
  tag:
    description: The baseline's tag. Other branches must be compared with it, and the default branch moves it.
    default: baseline
  move-baseline:
    description: >-
      Whether a passing run on the default branch becomes the baseline. By default it does with `artifact`,
      and does not with `git`, where it means a commit and a push.
  accept:
    description: Accept a change on purpose, by comparing this run with no baseline.
    default: "false"
  comment:
    description: Whether to keep a comment on the pull request.
    default: "true"
  name:
    description: >-
      Tells this gate's comment and artifacts from others. By default it is the job's id, so set it in a matrix.

outputs:
  reports:
    description: The folder that has report.json, report.md and report.html.
    value: ${{ steps.gate.outputs.reports }}

runs:
  using: composite
  steps:
    # Only this step can fail the action.
    - id: gate
      name: Run the gate
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      run: exec potato-eval github gate
      env:
        POTATO_EVAL_ACTION_COMMAND: ${{ inputs.command }}
        POTATO_EVAL_ACTION_BASELINE_FROM: ${{ inputs.baseline-from }}
        POTATO_EVAL_ACTION_TAG: ${{ inputs.tag }}
        POTATO_EVAL_ACTION_MOVE_BASELINE: ${{ inputs.move-baseline }}
        POTATO_EVAL_ACTION_ACCEPT: ${{ inputs.accept }}
        POTATO_EVAL_ACTION_COMMENT: ${{ inputs.comment }}
        POTATO_EVAL_ACTION_NAME: ${{ inputs.name }}
        POTATO_EVAL_ACTION_TOKEN: ${{ github.token }}

    - name: Keep the baseline
      if: steps.gate.outputs.baseline-artifact != ''
      continue-on-error: true
      uses: actions/upload-artifact@v7
      with:
        name: ${{ steps.gate.outputs.baseline-artifact }}
        path: ${{ steps.gate.outputs.baseline }}
        overwrite: true

    - name: Upload the reports
      if: always() && steps.gate.outputs.reports-artifact != ''
      continue-on-error: true
      uses: actions/upload-artifact@v7
      with:
        name: ${{ steps.gate.outputs.reports-artifact }}
        path: ${{ steps.gate.outputs.reports }}
        overwrite: true

    - name: Comment on the pull request
      if: always()
      continue-on-error: true
      shell: bash
      run: exec potato-eval github comment
      env:
        POTATO_EVAL_ACTION_COMMENT: ${{ inputs.comment }}
        POTATO_EVAL_ACTION_NAME: ${{ inputs.name }}
        POTATO_EVAL_ACTION_TOKEN: ${{ github.token }}
