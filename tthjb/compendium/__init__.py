"""What regenerates the paper: experiments, their store, figures and the runner."""
