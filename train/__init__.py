"""The learner. It reads ScoredDataGroups and nothing else of a rollout."""
