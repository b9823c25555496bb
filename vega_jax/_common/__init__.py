"""What every room needs: checks of options, atomic writes and progress bars."""
