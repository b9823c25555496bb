"""Between a series and the kernels: pad it, run them, and bring their answers back."""
