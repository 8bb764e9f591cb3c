"""From public files, or a simulation, to a model's tables and config."""
