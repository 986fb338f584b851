# Commits ab7c786 and bbb1db8 wrote the stores `first` and `second`. Each imported plain.yaml as `cities`.
suites:
  cases: {dataset: cases.yaml, target: "app:answer", evaluators: [contains]}
  plain: {dataset: plain.yaml, target: "app:answer", evaluators: [contains]}
  stored: {dataset: cities, target: "app:answer", evaluators: [contains]}
