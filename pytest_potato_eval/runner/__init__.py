"""Running a suite: targets, evaluators, concurrency and the journal."""
