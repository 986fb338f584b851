# The project that wrote the stores beside this folder. Its labels and votes are synthetic.
suites:
  capitals:
    dataset: capitals@prod
    target: capitals:answer
    prompt: prompt.md
    repeats: 2
    evaluators:
      - exact_match
      - {name: edit_distance, key: closeness}
      - capitals:is_short
      - {name: tokens, gate: false}
    gate: {max_error_rate: 0.5, slice_by: [region]}
review:
  labels_per_instance: 3
  schemes:
    quality: {type: choice, choices: [good, bad]}
    comment: {type: text}
