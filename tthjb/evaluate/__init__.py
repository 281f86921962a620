"""What a law does on a problem: `simulate`, `open_loop`, `assess` and `plot`."""
