"""What is optimised, and how it is called: traced by JAX, or as ordinary Python."""
