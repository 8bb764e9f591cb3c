"""Readers of the files that statistical agencies publish. They know no model."""
