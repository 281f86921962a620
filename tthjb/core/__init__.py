"""The vocabulary that solvers share: bases, problems, laws and their files."""
