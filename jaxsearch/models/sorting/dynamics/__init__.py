"""The sorting model over time: the business cycle, and paths with perfect foresight."""
