defaultTest: {assert: [{type: contains, value: "{{city}}"}]}
tests:
  - vars: {city: Lima}
  - vars: {city: Oslo}
  - vars: {city: Rome}
  - vars: {city: Bern}
  - vars: {city: Kyiv}
  - vars: {city: Doha}
