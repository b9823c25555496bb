"""The bootstrap of a user's own estimator."""
