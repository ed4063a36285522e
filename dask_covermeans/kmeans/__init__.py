"""One k-means run on one core: seeding, the iteration loop and the strategies."""
