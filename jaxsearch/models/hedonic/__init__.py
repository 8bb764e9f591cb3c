"""A dynamic hedonic model of renting and moving (Sidibe, 2011, essay 1)."""
