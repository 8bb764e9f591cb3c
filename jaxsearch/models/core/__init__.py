"""What every model shares: the protocol, changes to parameters, and grid refinement."""
