"""Fixed points and roots, with implicit derivatives."""
