"""Ways to find the breaks. `interface` says what each offers."""
