"""The files of controllers and checkpoints, and the migrations of their earlier formats."""
