"""What every layer needs: checks of arguments, seeds, files and progress."""
