"""The estimators that models share: moments, maximum likelihood and MCMC."""
