"""The public calls and result classes: each a few steps through the layers below."""
