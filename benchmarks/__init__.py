"""Speed, memory and error against the peers. `make bench` runs it; docs/performance.md reports."""
