"""GitHub Actions: what every run publishes there (`workflow`), and the steps of our composite action."""
