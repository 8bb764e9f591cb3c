"""Steps 2 to 5 of the evaluation: agglomeration effects, the determinants of offer rates, and the multiplier."""
