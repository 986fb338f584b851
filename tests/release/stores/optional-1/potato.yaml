# The project that wrote the two stores beside this file. They hold the optional fields of format 1.
prices: {small: {input: 1, output: 2}, large: {input: 10, output: 20}}
suites:
  triage:
    dataset: tickets
    target: triage:route
    matrix: {model: [small, large]}
    repeats: auto
    max_repeats: 2
    evaluators:
      - {name: exact_match, when: [kind=easy]}
      - {name: f1, params: {label: billing}}
      - {name: tokens, aggregate: p95}
      - {name: cost, gate: false}
      - {name: "triage:style", version: "1"}
    gate: {max_error_rate: 0.2, max_broken: 0, rule_out: 0.9}
  chat:
    dataset: chats.yaml
    target: triage:chat
    conversation: true
    evaluators: [contains]
