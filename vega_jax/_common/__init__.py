"""What every layer needs: checks of options, atomic writes and progress bars."""
