# The first release recorded this project's baseline, from objects that its evaluators cannot score again.
suites:
  replies:
    dataset: replies.jsonl
    target: replies:answer
    evaluators:
      - replies:is_right
      - {name: "replies:is_within", params: {length: 4}}
      - replies:StartsRight
