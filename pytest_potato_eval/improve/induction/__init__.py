"""Metrics drawn from what annotators wrote, for a person to confirm."""
