# The baseline is committed in eval_store/, as files. A merge request is judged by the one on its target branch.
evals:
  image: python:3.13
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
    - if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  variables:
    BASELINE: baseline  # Naming the tag makes its absence an error. `none` accepts a change on purpose.
  before_script:
    - pip install -r requirements.txt  # It lists pytest-potato-eval.
  script:
    - git fetch --depth=1 origin "refs/heads/${CI_MERGE_REQUEST_TARGET_BRANCH_NAME:-$CI_DEFAULT_BRANCH}"
    - rm -rf eval_store/tags eval_store/experiments
    - git checkout FETCH_HEAD -- eval_store/tags eval_store/experiments
    - >-
      pytest --potato-dataset agent-eval-v1@prod --potato-baseline "$BASELINE"
      --junitxml=reports/junit.xml --potato-report=reports/report.html
  artifacts:
    when: always
    paths: [reports/]
    reports:
      junit: reports/junit.xml
