"""The Census Bureau's commuting flows (LODES), as tables for the commuting and border models."""
