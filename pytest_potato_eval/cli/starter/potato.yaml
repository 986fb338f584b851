suites:
  starter:
    repeats: auto                        # A model's answers vary, so ask again while the verdict is unclear.
    dataset: starter@prod                # A dataset in eval_store, at the version with this tag.
    target: potato_eval_starter:route    # module:function, called with each example's inputs.
    evaluators:                          # `potato-eval evaluators` lists the others.
      - name: exact_match
