"""What the lessons need beside the mathematics: exercise checks and the ``epilab`` command."""
