"""The results folder: writing it, and deciding what an edit outdates."""
