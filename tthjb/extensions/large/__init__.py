"""Plants with too many states for dense algebra: stating, reducing and running them."""
