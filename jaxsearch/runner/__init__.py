"""From a config to a results folder: stages, the store, and local and cluster execution."""
