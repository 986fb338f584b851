cases:
- {name: about Lima, inputs: Lima, expected_output: Lima, evaluators: [{Equals: never}]}
- {name: about Oslo, inputs: Oslo, expected_output: Oslo, evaluators: [{Equals: never}]}
- {name: about Rome, inputs: Rome, expected_output: Rome, evaluators: [{Equals: never}]}
- {name: about Bern, inputs: Bern, expected_output: Bern, evaluators: [{Equals: never}]}
- {name: about Kyiv, inputs: Kyiv, expected_output: Kyiv, evaluators: [{Equals: never}]}
- {name: about Doha, inputs: Doha, expected_output: Doha, evaluators: [{Equals: never}]}
evaluators: [IsPolite]
