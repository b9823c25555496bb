"""How the default algorithm slides along constraints."""
