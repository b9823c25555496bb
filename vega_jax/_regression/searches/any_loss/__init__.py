"""The search where moments do not give the loss. Start at `refitting`."""
