cases:
- {name: about Lima, inputs: Lima, expected_output: Lima}
- {name: about Oslo, inputs: Oslo, expected_output: Oslo}
- {name: about Rome, inputs: Rome, expected_output: Rome}
- {name: about Bern, inputs: Bern, expected_output: Bern}
- {name: about Kyiv, inputs: Kyiv, expected_output: Kyiv}
- {name: about Doha, inputs: Doha, expected_output: Doha}
