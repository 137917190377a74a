"""What every agent shares: its settings, the gradient step, the loop and saving."""
