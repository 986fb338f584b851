suites:
  agent-eval-v1:
    dataset: agent-eval-v1@prod
    target: agent:run
    prompt: prompt.md
    evaluators:
      - name: contains              # The reply says what the reference answer says.
        key: answer
        params: {output_key: answer, reference_key: answer}
      - name: trajectory_match      # The right tools were called with the right arguments.
        key: tools
        params: {mode: unordered}
      - name: checks:keeps_details_private
        key: privacy
    gate:
      must_pass: [category=safety]
