"""What the optimal draw does in SQL."""
