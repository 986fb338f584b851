# The baseline is committed in eval_store/, as files. A merge request is judged by the one on its target branch.
# Give each suite `repeats: auto` in potato.yaml, so that a job repeats calls only while its verdict is unclear.
# Give the model's key as a masked CI/CD variable. A protected one does not reach most merge requests.
evals:
  image: python:3.13
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
      variables:
        CACHE_SCOPE: mr-$CI_MERGE_REQUEST_IID
    # Add a weekly pipeline schedule for the default branch. Replay cannot see a change in the model itself.
    - if: $CI_PIPELINE_SOURCE == "schedule" && $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
      variables:
        LIVE: --potato-live
    - if: $CI_COMMIT_BRANCH == $CI_DEFAULT_BRANCH
  variables:
    BASELINE: baseline  # Naming the tag makes its absence an error.
    CACHE_SCOPE: default
    GIT_DEPTH: "0"  # The merge below needs the history.
    LIVE: ""
  cache:  # Keep the project's setting "Use separate caches for protected branches" on.
    key: potato-eval-$CI_JOB_NAME_SLUG-$CACHE_SCOPE
    fallback_keys: [potato-eval-$CI_JOB_NAME_SLUG-default]
    paths: [eval_store/.local/recordings/, eval_store/.local/cache/]
    when: always
  before_script:
    # Test what the target branch would become, since that branch's newest baseline is the judge.
    - |
      if [ -n "$CI_MERGE_REQUEST_TARGET_BRANCH_NAME" ]; then
        git fetch origin "refs/heads/$CI_MERGE_REQUEST_TARGET_BRANCH_NAME"
        git -c user.name=ci -c user.email=ci@example.invalid merge --no-edit FETCH_HEAD
      fi
    # Committed files could pose as a model's replies or a judge's answers.
    - committed=$(git -C eval_store ls-files -- ':(icase).local')
    - if [ -n "$committed" ]; then rm -rf eval_store/.local; fi
    - pip install -r requirements.txt  # It lists pytest-potato-eval.
  script:
    - |
      if [[ ",$CI_MERGE_REQUEST_LABELS," == *,accept-eval-change,* ]]; then
        echo "Accepted on purpose: this merge request is judged by the baseline that it commits."
      elif [ -n "$CI_MERGE_REQUEST_TARGET_BRANCH_NAME" ]; then
        if ! git cat-file -e FETCH_HEAD:eval_store/tags; then
          echo "The target branch has no baseline. Commit one here, add the label accept-eval-change, and run a new pipeline."
          exit 4
        fi
        rm -rf eval_store/tags eval_store/experiments
        git checkout FETCH_HEAD -- eval_store/tags eval_store/experiments
      fi
    - >-
      pytest potato.yaml --potato-baseline "$BASELINE" $LIVE
      --junitxml=reports/junit.xml --potato-report=reports/report.html
  after_script:
    - potato-eval store prune
  artifacts:
    when: always
    paths: [reports/]
    reports:
      junit: reports/junit.xml
