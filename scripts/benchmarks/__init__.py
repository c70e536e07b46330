"""The code behind scripts/bench, scripts/acceptance and scripts/kill-test."""
