"""The plain call and the trajectory method: stages propose laws, and one check decides."""
