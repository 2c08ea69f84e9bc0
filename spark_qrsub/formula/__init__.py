"""From formula text to design columns. Nothing here evaluates user text or imports Spark."""
