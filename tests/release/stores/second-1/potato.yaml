# The second release, commit bbb1db8, wrote the two stores beside this file.
suites:
  booking:
    dataset: trips
    target: travel:book
    repeats: auto
    max_repeats: 2
    evaluators:
      - {name: exact_match, params: {output_key: city}}
      - travel:is_booked
  replies:
    dataset: promptfoo.yaml
    target: travel:reply
    evaluators: [example_checks, "travel:style"]
  # It ran with `reading: earlier`, which takes `answer` as the reference. Today's reading takes `gold`.
  quiz:
    dataset: quiz.jsonl
    target: travel:reply
    evaluators: [contains]
