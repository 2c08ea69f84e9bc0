"""Tables of pandas, polars and Arrow, in the few types that both engines take."""
