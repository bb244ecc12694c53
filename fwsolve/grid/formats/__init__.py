"""Reading and writing cases. `read` picks the format; each reader gives MATPOWER's tables."""
