"""Linear systems of special kinds, and Markov chains."""
