"""The other samplers, each tuned as its documentation advises."""
