"""What the other packages run on: threads, database access, loops and caches."""
