"""The order of a table's times, and whether its subjects share them."""
