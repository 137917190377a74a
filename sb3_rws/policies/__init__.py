"""What ``predict`` runs."""
