"""Users' own models: the base class, its checks, and the family that runs it from a config."""
