"""Counties linked by commuting, migration and trade (Monte, Redding and Rossi-Hansberg, 2018)."""
