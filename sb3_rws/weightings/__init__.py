"""Ways to decide how much each transition counts. They know no algorithm."""
