"""The default learner: a step test, and then feedback or quasi-Newton steps."""
