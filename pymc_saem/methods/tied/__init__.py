"""The method for crossed, tied and widely nested effects: Laplace's approximation, corrected where it is not exact."""
